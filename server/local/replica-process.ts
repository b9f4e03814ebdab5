// A replica in a child process. It holds an IPC channel to this one, and so ends when this one does.
import { type ChildProcess, fork } from 'node:child_process';
import { createInterface } from 'node:readline';
import { fileURLToPath } from 'node:url';

const MAIN = fileURLToPath(new URL('../cli/main.js', import.meta.url));
const STOP_TIMEOUT_MS = 10_000;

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
      createInterface({ input }).on('line', (line) => {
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
