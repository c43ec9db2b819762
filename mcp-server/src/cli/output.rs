//! Standard output, and passwords from standard input.

use std::fmt::Display;
use std::io::{ErrorKind, IsTerminal, Read, Write};

use secrecy::SecretString;

use crate::{Error, text};

/// Prints a line. A reader that has seen enough, such as `head`, is not an error.
pub(super) fn say(line: impl Display) -> Result<(), Error> {
    match writeln!(std::io::stdout(), "{line}") {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => {
            Err(Error::io("write to standard output")(error))
        }
        _ => Ok(()),
    }
}

/// Prints aligned columns. No cell can move the cursor or colour the terminal.
pub(super) fn table<const N: usize>(
    header: [&str; N],
    rows: impl Iterator<Item = [String; N]>,
) -> Result<(), Error> {
    let rows = rows.map(|row| row.map(|cell| text::tame(&cell, 200)));
    let rows: Vec<[String; N]> = std::iter::once(header.map(str::to_owned)).chain(rows).collect();
    let widths: [usize; N] = std::array::from_fn(|column| {
        rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0)
    });
    rows.iter().try_for_each(|row| {
        let cells: Vec<String> =
            row.iter().zip(widths).map(|(cell, width)| format!("{cell:width$}")).collect();
        say(cells.join("  ").trim_end())
    })
}

/// A password from standard input, or typed without echo. Only its line ending is dropped.
pub(super) fn password(from_stdin: bool) -> Result<SecretString, Error> {
    if std::io::stdin().is_terminal() {
        return rpassword::prompt_password("Password: ")
            .map(SecretString::from)
            .map_err(Error::io("read the password"));
    }
    if !from_stdin {
        return Err(Error::Refused(
            "there is no terminal to ask at: pipe the password in, with --password-stdin"
                .to_owned(),
        ));
    }
    let mut bytes = Vec::new();
    std::io::stdin()
        .take(8192)
        .read_to_end(&mut bytes)
        .map_err(Error::io("read standard input"))?;
    let text = text::decode(&bytes)
        .map_err(|problem| Error::Refused(format!("standard input: {problem}")))?;
    match text.trim_end_matches('\n') {
        password if password.contains('\n') => Err(Error::Refused(
            "standard input has several lines: send only the password".to_owned(),
        )),
        password => Ok(password.into()),
    }
}
