// Headless Chromium, from PHALANX_CHROMIUM or the PATH.
import { existsSync } from 'node:fs';
import { delimiter, join } from 'node:path';
import { chromium } from 'playwright-core';

const NAMES = ['chromium', 'chromium-browser', 'google-chrome', 'google-chrome-stable'];

function findChromium() {
  const folders = (process.env.PATH ?? '').split(delimiter);
  const onPath = NAMES.flatMap((name) => folders.map((folder) => join(folder, name)));
  const found = process.env.PHALANX_CHROMIUM ?? onPath.find((path) => existsSync(path));
  if (!found) throw new Error('no Chromium on the PATH: install it, or set PHALANX_CHROMIUM to its path');
  return found;
}

/** The caller closes it. Playwright's own flags keep it off the network. */
export const launchChromium = () =>
  chromium.launch({ executablePath: findChromium(), args: ['--disable-gpu', '--disable-quic'] });
