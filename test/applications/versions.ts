// An application whose versions can be told apart by their results, with its fee in an imported file.
import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';

/** `fee` is an expression, which may use `text`, the request. Returns the application's file. */
export function writeVersion(folder, fee) {
  mkdirSync(folder, { recursive: true });
  writeFileSync(join(folder, 'fee.cjs'), `module.exports = (text) => ${fee};`);
  writeFileSync(
    join(folder, 'app.mjs'),
    `import fee from './fee.cjs';
export default {
  name: 'fees',
  execute(request, { state }) {
    const total = Number(new TextDecoder().decode(state.get('total'))) + fee(new TextDecoder().decode(request));
    state.put('total', String(total));
    return String(total);
  },
};`,
  );
  return join(folder, 'app.mjs');
}

/** The total after one more request. */
export async function order(url, body = 'trade') {
  const { result } = await (await fetch(`${url}/v1/requests`, { method: 'POST', body })).json();
  return Number(Buffer.from(result, 'base64'));
}
