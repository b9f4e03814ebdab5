/**
 * Aborts on Ctrl-C, SIGTERM or a closed terminal, and when a parent that holds an IPC channel is gone,
 * however it ended. A repeat changes nothing, because npm and the terminal both pass Ctrl-C on.
 */
export function stopSignal(): AbortSignal {
  const controller = new AbortController();
  const stop = (): void => controller.abort();
  for (const name of ['SIGINT', 'SIGTERM', 'SIGHUP']) process.on(name, stop);
  if (process.send) {
    process.on('disconnect', stop);
    process.channel?.unref();
    if (!process.connected) stop();
  }
  return controller.signal;
}

export const whenAborted = (signal: AbortSignal): Promise<void> =>
  new Promise((resolve) => {
    if (signal.aborted) resolve();
    else signal.addEventListener('abort', () => resolve(), { once: true });
  });
