// Folders, ports and waiting, for tests that use real sockets.
import { randomInt } from 'node:crypto';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { onTestFinished, vi } from 'vitest';
import { PEER_PORT_OFFSET } from '../../server/node/addresses.js';

export const makeFolder = () => mkdtempSync(join(tmpdir(), 'phalanx-'));
export const removeFolder = (folder) => rmSync(folder, { recursive: true, force: true, maxRetries: 3 });

/** A folder that lasts as long as the running test. */
export function scratchFolder() {
  const folder = makeFolder();
  onTestFinished(() => removeFolder(folder));
  return folder;
}

async function isFree(port) {
  const server = createServer();
  try {
    await once(server.listen(port, '127.0.0.1'), 'listening');
    await once(server.close(), 'close');
    return true;
  } catch {
    return false;
  }
}

const BLOCK = 20;

/**
 * A value for --port whose API and peer ports are free, for up to 19 replicas. They lie below the ports that
 * the kernel hands out, and the last of the block is held, so that no other test process takes the block.
 */
export async function freePort(replicas = 4) {
  for (;;) {
    const port = 10_200 + randomInt(100) * 2 * PEER_PORT_OFFSET + randomInt(PEER_PORT_OFFSET / BLOCK) * BLOCK;
    const claim = createServer().unref();
    try {
      await once(claim.listen(port + BLOCK - 1, '127.0.0.1'), 'listening');
    } catch {
      continue;
    }
    const ports = Array.from({ length: replicas }, (_, i) => [port + i, port + PEER_PORT_OFFSET + i]).flat();
    if ((await Promise.all(ports.map(isFree))).every(Boolean)) return port;
  }
}

/** Resolves with the first truthy value. A check that throws is tried again. */
export const until = (check, timeout = 60_000) =>
  vi.waitFor(
    async () => {
      const value = await check();
      if (!value) throw new Error(`still false: ${check}`);
      return value;
    },
    { timeout, interval: 25 },
  );
