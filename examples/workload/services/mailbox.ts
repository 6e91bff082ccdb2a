import { SMTPServer } from "smtp-server";
import { listen } from "./listen.ts";

/** An SMTP server that notes each mail's recipients, and delivers nothing. */
export async function startMailbox() {
  const recipients: string[] = [];
  const smtp = new SMTPServer({
    authOptional: true,
    disabledCommands: ["STARTTLS"],
    disableReverseLookup: true,
    onData(stream, { envelope }, done) {
      stream.resume().on("end", () => {
        recipients.push(...envelope.rcptTo.map(({ address }) => address));
        done();
      });
    },
  });
  smtp.on("error", () => {});
  return { ...(await listen(smtp.server, "smtp")), recipients };
}
