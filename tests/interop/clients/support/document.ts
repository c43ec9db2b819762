// A Client ID Metadata Document on a loopback HTTPS server.

import { execFile } from "node:child_process";
import { once } from "node:events";
import { mkdtempSync, readFileSync, rmSync } from "node:fs";
import { createServer } from "node:https";
import type { AddressInfo } from "node:net";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { promisify } from "node:util";
import type { Scope } from "./scope.ts";

const LOOPBACK = ["http://127.0.0.1/callback", "http://localhost/oauth/callback"];
const CERTIFICATE = `req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -days 1 -keyout key.pem -out cert.pem
  -subj /CN=localhost -addext subjectAltName=DNS:localhost -addext basicConstraints=critical,CA:FALSE`;

/** Gives the document's URL, and the settings with which a server will fetch it. */
export async function publish(scope: Scope, redirect_uris = LOOPBACK): Promise<{ url: string; config: string }> {
  const directory = mkdtempSync(join(tmpdir(), "keyward-document-"));
  scope.after(() => rmSync(directory, { recursive: true }));
  await promisify(execFile)("openssl", CERTIFICATE.split(/\s+/), { cwd: directory });
  const [key, cert] = ["key.pem", "cert.pem"].map((name) => join(directory, name));

  const server = createServer({ key: readFileSync(key), cert: readFileSync(cert) }, (_, response) => {
    const document = { client_id: url, client_name: "Notebook", redirect_uris, token_endpoint_auth_method: "none" };
    response.setHeader("content-type", "application/json").end(JSON.stringify(document));
  });
  await once(server.listen(0, "127.0.0.1"), "listening");
  scope.after(() => server.close().closeAllConnections());
  const url = `https://localhost:${(server.address() as AddressInfo).port}/client.json`;
  return { url, config: `\n[oauth.documents]\nca_file = "${cert}"\ndanger_allow_loopback = true\n` };
}
