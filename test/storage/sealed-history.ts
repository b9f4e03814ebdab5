// Sealed commands for a running cluster, from a good client and from a faulty one.
import { randomBytes } from 'node:crypto';
import { utf8 } from '../../sdk/protocol/bytes.js';
import { wrap } from '../../sdk/protocol/sealing/envelope.js';
import { newKey, postCommand, sign } from '../api/helpers.js';
import { FORGERIES, goodEnvelope } from '../sealing/envelopes.js';
import { until } from '../support/basics.js';

export const put = (key, value) => JSON.stringify({ op: 'put', key, value });

/** `forgery` names one of FORGERIES, which then wrongs every member. */
export function sealFor(cluster, slot, texts, forgery?) {
  const good = goodEnvelope(cluster, slot, texts.map(utf8), randomBytes(32));
  const envelope = forgery
    ? FORGERIES[forgery]({ ...good, places: [...cluster.replicas.keys()] })
    : good.envelope;
  return { seed: good.seed, pieces: wrap(envelope, cluster.limits) };
}

export function sealedCommand(net, key, sequence, texts, forgery?) {
  const { pieces } = sealFor(net.cluster, { proposer: key.publicKey, sequence }, texts, forgery);
  return sign(net, key, sequence, ...pieces);
}

/** Positions 1 to 6: plain, open, void by complaints, void by shares, void on its face, and stale. */
export async function commitEachVerdict(net, key = newKey()) {
  const commands = [
    sign(net, key, 1, put('colour', 'green')),
    sealedCommand(net, key, 2, [put('colour', 'red'), 'not JSON']),
    ...['bad boxes', 'a mauled text', 'a cut header', 'another epoch'].map((forgery, i) =>
      sealedCommand(net, key, 3 + i, [put('colour', 'black')], forgery),
    ),
  ];
  for (const command of commands) await postCommand(net.urls[0], command);
  await until(() => net.nodes.every(({ service }) => service.receiptPosition === commands.length));
}
