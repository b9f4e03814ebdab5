import { PhalanxError } from '../../../sdk/protocol/errors.js';

const TIMEOUT_MS = 30_000;

/** Paths are relative, so that the page works under a proxy's prefix. A problem becomes an error with its code. */
export async function call<T>(path: string, body?: string): Promise<T> {
  const method = body === undefined ? 'GET' : 'POST';
  const response = await fetch(path, { method, body, signal: AbortSignal.timeout(TIMEOUT_MS) });
  const answer = await response.json();
  if (!response.ok) throw new PhalanxError(answer.code, answer.detail);
  return answer;
}

export const codeOf = (error: unknown): string | undefined =>
  error instanceof PhalanxError ? error.code : undefined;

export const messageOf = (error: unknown): string =>
  error instanceof PhalanxError ? error.message : 'this replica does not answer';
