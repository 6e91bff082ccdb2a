/** An executor that only notes each intent's first argument. */
export function recorder() {
  const sent = [];
  return { sent, executor: (intent) => sent.push(intent.args[0]) };
}

export function email(_data) {}
export function sms(_data) {}

export const firstArgs = (intents) => intents.map((intent) => intent.args[0]);
