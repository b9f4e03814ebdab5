// Writes a cluster's history with all of its keys, and serves it over HTTP as each replica would.
import { once } from 'node:events';
import { writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { join } from 'node:path';
import { onTestFinished } from 'vitest';
import { fromHex, NO_BYTES, sha256, toBase64, toHex, utf8, ZERO_HASH } from '../../sdk/protocol/bytes.js';
import { buildCommand } from '../../sdk/protocol/command.js';
import { chainHash, checkpointStatement } from '../../sdk/protocol/commitment.js';
import { Epochs } from '../../sdk/protocol/epochs/epochs.js';
import { encodeResults, hashResults } from '../../sdk/protocol/results.js';
import { encodeRecord } from '../../sdk/protocol/sealing/record.js';
import { verifyNow } from '../../sdk/signatures.js';
import { audit } from '../../server/audit/audit.js';
import { HttpSource } from '../../server/audit/http-source.js';
import {
  ballotFor,
  buildBlock,
  decisionOf,
  GENESIS_QC,
  voteStatement,
} from '../../server/consensus/hotstuff/block.js';
import { encodeOrderBatch } from '../../server/consensus/order-batch.js';
import { buildLog, logStatement } from '../../server/mempool/log.js';
import { OrderingRule } from '../../server/ordering/rule.js';
import { scratchFolder } from '../support/basics.js';

const QUORUM = [0, 1, 2];

export const decisionJson = (block, commit?) => {
  const { height, payload, proof } = decisionOf(block, commit);
  return { height, payload: toBase64(payload), proof: toBase64(proof) };
};

/** Gives commitments the chain values that follow from their other fields. */
export function rechain(commitments, previous = ZERO_HASH) {
  let chain = previous;
  return commitments.map((commitment) => {
    const results = commitment.results.map((value, i) => ({
      refused: commitment.refused.includes(i),
      value: Buffer.from(value, 'base64'),
    }));
    const { verdict, seed } = commitment.sealed ?? {};
    const inner = encodeResults(results);
    const recorded = verdict ? encodeRecord({ verdict, seed: seed && fromHex(seed) }, inner) : inner;
    const linked = { ...commitment, resultsHash: hashResults(recorded), previous: chain };
    chain = chainHash(chain, linked);
    return { ...linked, chain };
  });
}

export class History {
  logs = [[], [], [], []];
  blocks = [];
  /** `qcs[i]` certifies `blocks[i]`. */
  qcs = [];
  commitments = [];
  rule = new OrderingRule({ replicas: 4, strategy: 'anchor' });
  /** By digest, the fields that a commitment has from its command. */
  contents = new Map();
  stamp = 1000;

  constructor(readonly members) {}

  command(name, sequence, text = '') {
    const request = utf8(`${name} ${sequence}${text}`);
    return this.commandOf({ proposer: sha256(utf8(name)), sequence }, [request], {
      requests: [toBase64(request)],
    });
  }

  commandOf(slot, signedRequests, content) {
    const { digest, body } = buildCommand(this.members.cluster.id, slot, signedRequests);
    this.contents.set(digest, content);
    return { ...slot, digest, size: body.length };
  }

  certifiedLog(author, number, entries) {
    const log = buildLog({ author, number }, this.logs[author][number - 2]?.digest ?? ZERO_HASH, entries);
    return { ...log, certificate: this.members.certify(logStatement(this.members.cluster.id, log), QUORUM) };
  }

  /** One order-batch, with a log for each replica that is given commands. */
  batch(byReplica, skippedRounds = 0) {
    const logs = byReplica.flatMap((commands, author) => {
      if (commands.length === 0) return [];
      const entries = commands.map((command, i) => ({ ...command, timestamp: this.stamp + i }));
      this.logs[author].push(this.certifiedLog(author, this.logs[author].length + 1, entries));
      return this.logs[author].at(-1);
    });
    this.stamp += 10_000;
    this.block(encodeOrderBatch(this.logs.flatMap((chain) => chain.at(-1) ?? [])), skippedRounds);
    const last = this.commitments.at(-1);
    let timestamp = last?.timestamp ?? 0;
    const released = this.rule.apply(logs).released.map((pick, i) => {
      timestamp = Math.max(timestamp, pick.timestamp);
      const position = this.commitments.length + i + 1;
      const results = { results: [toBase64(utf8(`result ${position}`))], refused: position % 5 ? [] : [0] };
      return { ...pick, position, timestamp, ...results, ...this.contents.get(pick.digest) };
    });
    this.commitments.push(...rechain(released, last?.chain));
    return this;
  }

  block(payload = NO_BYTES, skippedRounds = 0) {
    const qc = this.qcs.at(-1) ?? GENESIS_QC;
    const block = buildBlock({ round: qc.round + 1 + skippedRounds, author: 0, qc, heard: [] }, payload);
    const ballot = ballotFor(block);
    this.blocks.push(block);
    this.qcs.push({
      ...ballot,
      certificate: this.members.certify(voteStatement(this.members.cluster.id, ballot), QUORUM),
    });
    return this;
  }

  /** What an honest replica serves. Tests change it. */
  view() {
    const commitOf = (i) => (this.qcs[i + 1].round === this.qcs[i].round + 1 ? this.qcs[i + 1] : undefined);
    return {
      decisions: this.blocks.slice(0, -1).map((block, i) => decisionJson(block, commitOf(i))),
      logs: this.logs.map((chain) => chain.map(logJson)),
      commitments: this.commitments.map((commitment) => ({ ...commitment })),
      /** The commitments that its receipts are for, and who signs those. */
      signed: this.commitments,
      signers: [0, 1],
      conflicts: [],
      /** Answers a request in place of the replica, if it returns true. */
      intercept: (_path, _response) => false,
    };
  }

  receipt({ signed, signers }, position) {
    const { cluster, keys } = this.members;
    const { digest, path, timestamp, resultsHash, previous, chain } = signed[position - 1];
    const checkpoint = { first: position, count: 1, root: chain };
    const statement = checkpointStatement(cluster.id, checkpoint);
    const signatures = signers.map((replica) => ({
      replica,
      signature: toHex(keys[replica].sign(statement)),
    }));
    return {
      format: 1,
      cluster: cluster.id,
      position,
      digest,
      path,
      timestamp,
      resultsHash,
      previous,
      proof: [],
      checkpoint,
      signatures,
    };
  }

  answer(view, url, pageItems) {
    const from = Number(url.searchParams.get('from'));
    const page = (items) =>
      items.slice(from - 1, from - 1 + Math.min(pageItems, url.searchParams.get('limit')));
    const [, , route, number] = url.pathname.split('/');
    if (route === 'status') return { cluster: this.members.cluster.id, receiptPosition: view.signed.length };
    // As a replica of the first release.
    if (route === 'epochs') return undefined;
    if (route === 'conflicts') return { conflicts: view.conflicts };
    if (route === 'logs') return { logs: page(view.logs[number]) };
    if (number) return view.signed[number - 1] && this.receipt(view, Number(number));
    return { [route]: page(view[route]) };
  }

  /** Serves a view for each replica, until the test ends. Returns their URLs. */
  async serve(views, pageItems = 7) {
    const server = createServer((request, response) => {
      const [, replica, path] = /^\/(\d)(.*)$/.exec(request.url);
      if (views[replica].intercept(path, response)) return;
      const json = this.answer(views[replica], new URL(path, 'http://replica'), pageItems);
      response.writeHead(json ? 200 : 404).end(JSON.stringify(json));
    });
    await once(server.listen(0, '127.0.0.1'), 'listening');
    onTestFinished(() => void server.close().closeAllConnections());
    return views.map((_, replica) => `http://127.0.0.1:${server.address().port}/${replica}`);
  }

  /** A cluster file for the command line, whose replicas serve these views. */
  async clusterFile(views) {
    const urls = await this.serve(views);
    const { cluster } = this.members;
    const file = join(scratchFolder(), 'cluster.json');
    const replicas = cluster.replicas.map((member, i) => ({ ...member, api: urls[i] }));
    writeFileSync(file, JSON.stringify({ ...cluster, replicas }));
    return file;
  }

  /** Audits four replicas, after `doctor` has changed what those in `among` serve. */
  async audit(doctor?, among = [0], { timeoutMs = 60_000, pageItems, ...options } = {}) {
    const { cluster } = this.members;
    const views = this.logs.map(() => this.view());
    for (const replica of among) doctor?.(views[replica], replica);
    const urls = await this.serve(views, pageItems);
    const sources = urls.map(
      (url, i) => new HttpSource(url, cluster.id, among.includes(i) ? timeoutMs : 60_000),
    );
    const replicas = cluster.replicas.map((member, i) => ({ ...member, api: urls[i] }));
    const epochs = new Epochs({ ...cluster, replicas }, verifyNow);
    return audit({ epochs, sourceAt: (_, replica) => sources[replica], ...options });
  }
}

export const logJson = ({ bytes, certificate }) => ({
  bytes: toBase64(bytes),
  certificate: toBase64(certificate),
});
