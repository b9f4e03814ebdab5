import { realpathSync, renameSync, rmSync, statSync, writeFileSync } from 'node:fs';
import { stopSignal } from '../../local/stop-signal.js';
import { explainFileError } from '../../node/files.js';

/** A command's last step. The path holds the old chart or the new one, never a part. */
export function writeChart(path: string, svg: string): void {
  // With a listener, a signal waits until this step is done.
  stopSignal();
  let draft: string | undefined;
  try {
    const old = statSync(path, { throwIfNoEntry: false });
    if (old && !old.isFile()) return void writeFileSync(path, svg);
    const target = old ? realpathSync(path) : path;
    draft = `${target}.${process.pid}.partial`;
    writeFileSync(draft, svg, { mode: old?.mode });
    renameSync(draft, target);
  } catch (error) {
    if (draft) rmSync(draft, { force: true });
    throw explainFileError(error, path);
  }
}
