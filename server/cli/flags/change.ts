// The flags that change a cluster's terms, for `epoch plan` and `restart plan`.
import { type Command, Option } from 'commander';
import type { Hex } from '../../../sdk/protocol/bytes.js';
import {
  CERTIFICATE_KINDS,
  type CertificateKind,
  SEALING_MODES,
  STRATEGIES,
} from '../../../sdk/protocol/cluster.js';
import type { Change } from '../../operator/epochs/make-plan.js';
import { readMemberFile } from '../../operator/member-file.js';
import { addLimitFlags, LIMIT_NAMES, parsePublicKey, type TermFlags } from './cluster.js';
import { listOf } from './options.js';

export interface ChangeFlags extends TermFlags {
  add?: string[];
  certificates?: CertificateKind;
}

const parseProposers = (text: string, earlier?: Hex[]): Hex[] =>
  text === 'anyone' ? [] : listOf(parsePublicKey)(text, earlier);

export function addChangeFlags(command: Command): Command {
  command
    .option('--add <member files...>', 'add the members of these files, which "phalanx keygen --dir" wrote')
    .addOption(new Option('--strategy <name>', 'the ordering strategy').choices(STRATEGIES))
    .addOption(new Option('--sealing <mode>', 'whether commands may be sealed').choices(SEALING_MODES))
    .addOption(new Option('--certificates <kind>', 'how a quorum signs').choices(CERTIFICATE_KINDS))
    .option('--app <name or file>', 'the application: none, kv or a JavaScript file')
    .option(
      '--proposers <keys>',
      'the whole list of public keys that may propose, or "anyone"',
      parseProposers,
    );
  return addLimitFlags(command);
}

export async function changeOf(flags: ChangeFlags): Promise<Change> {
  const { strategy, sealing, certificates, proposers, app } = flags;
  const { applicationTerms } = await import('../../execution/load-application.js');
  const application = app === undefined ? undefined : await applicationTerms(app);
  const limits = Object.fromEntries(LIMIT_NAMES.map((name) => [name, flags[name]]));
  return {
    add: flags.add?.map(readMemberFile),
    strategy,
    sealing,
    certificates,
    proposers,
    application,
    limits,
  };
}
