// What users do with a version's SDK and commands, against a cluster that runs the key-value store.
import { randomUUID } from 'node:crypto';
import { expect } from 'vitest';

export const text = (bytes) => new TextDecoder().decode(bytes);
export const put = (key, value) => JSON.stringify({ op: 'put', key, value });
export const get = (key) => JSON.stringify({ op: 'get', key });

/** Submits, queries and subscribes, knowing only one replica's URL. Returns the answer to the submission. */
export async function useSdk(net, version, replica) {
  const client = await net.connect(version, { cluster: net.urls[replica] });
  const key = randomUUID();
  const answer = await client.submit(put(key, 'value'));
  expect(text(answer.result)).toBe('{"ok":true}');
  expect(text((await client.query(get(key))).result)).toBe('{"value":"value"}');
  const positions = [];
  for await (const commitment of client.subscribe({ from: 1 })) {
    positions.push(commitment.position);
    if (commitment.position < answer.position) continue;
    expect(commitment.requests.map(text)).toEqual([put(key, 'value')]);
    version.sdk.verifyReceipt(answer.receipt, net.clusterText, commitment);
    break;
  }
  expect(positions).toEqual(Array.from({ length: answer.position }, (_, i) => i + 1));
  await client.close();
  return answer;
}

/** Runs submit, verify, tail, audit, explain and status. All replicas must be running. */
export async function useCommands(net, version) {
  const request = put(randomUUID(), 'value');
  const submitted = await net.cli(version, ['submit', '--json', request]);
  const { position } = JSON.parse(submitted);
  const requests = (await net.agreedHistory(position)).flatMap((commitment) => commitment.requests);
  expect(requests.at(-1)).toBe(request);

  await net.cli(version, ['verify', '-'], { input: submitted });
  const overHttp = await net.curl(0, put(randomUUID(), 'value'));
  await net.cli(version, ['verify', '-'], { input: JSON.stringify(overHttp) });
  expect(await net.cli(version, ['tail', '--to', position])).toBe(`${requests.join('\n')}\n`);
  await net.agreedHistory(overHttp.position);
  const audit = JSON.parse(await net.cli(version, ['audit', '--json']));
  expect(audit).toMatchObject({ verdict: 'verified', positions: overHttp.position, proofs: [] });
  expect(JSON.parse(await net.cli(version, ['explain', position, '--json']))).toMatchObject({ position });
  await net.cli(version, ['status']);
}
