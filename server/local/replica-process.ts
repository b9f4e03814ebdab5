// A replica in a child process. It holds an IPC channel to this one, and so ends when this one does.
import { type ChildProcess, fork } from 'node:child_process';
import type { Readable } from 'node:stream';
import { fileURLToPath } from 'node:url';

export const MAIN = fileURLToPath(new URL('../cli/main.js', import.meta.url));
const STOP_TIMEOUT_MS = 10_000;
const MAX_LINE_CHARACTERS = 65_536;

export interface LogRecord {
  level: string;
  msg: string;
  err?: { message?: string };
}

export interface ReplicaOutput {
  logged(record: LogRecord): void;
  /** A line that is not a log record: its last words, or what the application printed. */
  printed(line: string): void;
}

function asRecord(line: string): LogRecord | undefined {
  try {
    const record = JSON.parse(line);
    return typeof record?.msg === 'string' && typeof record.level === 'string' ? record : undefined;
  } catch {
    return undefined;
  }
}

/** An application may print for ever without a line break, so a long line comes in pieces. */
function readLines(input: Readable, onLine: (line: string) => void): void {
  let rest = '';
  input.setEncoding('utf8').on('data', (text: string) => {
    const lines = (rest + text).split(/\r?\n/);
    rest = (lines.at(-1)?.length ?? 0) > MAX_LINE_CHARACTERS ? '' : (lines.pop() ?? '');
    for (const line of lines) onLine(line);
  });
  input.on('end', () => rest && onLine(rest));
}

export class ReplicaProcess {
  /** Whether it came to listen on both ports. False once it has ended without that. */
  readonly started: Promise<boolean>;
  /** Its exit status, or the signal that ended it. */
  readonly ended: Promise<number | string>;
  private readonly child: ChildProcess;

  /** `args` follow "phalanx start". */
  constructor(args: readonly string[], output: ReplicaOutput) {
    const child = fork(MAIN, ['start', ...args], { stdio: ['ignore', 'pipe', 'pipe', 'ipc'] });
    this.child = child;
    child.on('error', (error) => output.printed(error.message));
    for (const input of [child.stdout, child.stderr]) {
      if (!input) continue;
      readLines(input, (line) => {
        const record = asRecord(line);
        if (record) output.logged(record);
        else output.printed(line);
      });
    }
    this.ended = new Promise((resolve) =>
      child.once('close', (status, signal) => resolve(signal ?? status ?? 1)),
    );
    this.started = new Promise((resolve) => {
      child.once('message', () => resolve(true));
      child.once('close', () => resolve(false));
    });
  }

  get pid(): number | undefined {
    return this.child.pid;
  }

  async stop(): Promise<void> {
    this.child.kill('SIGTERM');
    const timer = setTimeout(() => this.child.kill('SIGKILL'), STOP_TIMEOUT_MS);
    await this.ended;
    clearTimeout(timer);
  }
}
