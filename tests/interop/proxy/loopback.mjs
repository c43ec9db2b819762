// server-everything listens on every interface and has no setting for that. Preloaded, this keeps
// it on loopback.
import { Server } from "node:http";

const listen = Server.prototype.listen;

Object.assign(Server.prototype, {
  /**
   * @this {Server}
   * @param {string} port
   * @param {() => void} ready
   */
  listen(port, ready) {
    return Reflect.apply(listen, this, [Number(port), "127.0.0.1", ready]);
  },
});
