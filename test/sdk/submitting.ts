import { afterAll, beforeAll } from 'vitest';
import { decodeCommand } from '../../sdk/protocol/command.js';
import { startCluster } from '../support/cluster.js';
import { orderedBy } from './fronts.js';

export let net;
beforeAll(async () => {
  net = await startCluster();
});
afterAll(() => net.close());

export const submitAll = (client, requests) => Promise.all(requests.map((request) => client.submit(request)));
export const sequencesIn = (frame) =>
  frame.kind === 'commands' ? frame.bodies.map((body) => decodeCommand(net.cluster.id, body).sequence) : [];
export const pass = (frame) => frame;
export const withoutCommands = (frame) => (frame.kind === 'commands' ? undefined : frame);

/** Submits one more request, which a gap would hold up, and returns all that the key had ordered before it. */
export async function historyOf(client, on = net) {
  const { position } = await client.submit('last');
  return (await orderedBy(on, client.proposer, position)).slice(0, -1);
}
