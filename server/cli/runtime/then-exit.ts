/** For a command that loads an application, which may leave timers that would keep the process alive. */
export const thenExit = (work: Promise<void>): Promise<void> =>
  work.finally(() => setTimeout(() => process.stdout.write('', () => process.exit()), 100).unref());
