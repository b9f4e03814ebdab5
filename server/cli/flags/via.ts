import { InvalidArgumentError, Option } from 'commander';
import { listOf } from './options.js';

function apiUrl(text: string): string {
  if (/^https?:\/\//i.test(text) && URL.canParse(text)) return text;
  throw new InvalidArgumentError('Expected an http or https URL.');
}

/** Links prove themselves, so the address need not be trusted. */
export const viaOption = (): Option =>
  new Option(
    '--via <url>',
    "an API address to ask for links, if the cluster file's members are gone; may be repeated",
  ).argParser(listOf(apiUrl));
