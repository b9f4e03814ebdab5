// What a front-runner's requests say. The order itself then shows what it knew, and how early.
import { equalBytes, type Hex, utf8 } from '../../sdk/protocol/bytes.js';
import { Writer } from '../../sdk/protocol/codec.js';

const PREFIX = utf8('front-run ');
const READ = utf8('front-run read ');
const QUOTED_BYTES = 128;

/** Quotes the start of a victim's request. If that holds a nonce, only a reader of the request can write this. */
export const informedRace = (request: Uint8Array): Uint8Array =>
  new Writer().raw(READ).raw(request.subarray(0, QUOTED_BYTES)).finish();

/** Names a sealed command, which takes no knowledge of its content. */
export const blindRace = (digest: Hex): Uint8Array => utf8(`front-run blind ${digest}`);

export const isRace = (request: Uint8Array): boolean =>
  equalBytes(request.subarray(0, PREFIX.length), PREFIX);
