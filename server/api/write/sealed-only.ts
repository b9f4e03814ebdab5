// An operator's wish that its own clients seal. It never touches what peers bring, or the order could halt.
import { sealingOf } from '../../../sdk/protocol/cluster.js';
import type { Command } from '../../../sdk/protocol/command.js';
import { PhalanxError } from '../../../sdk/protocol/errors.js';
import { hasEnvelope } from '../../../sdk/protocol/sealing/envelope.js';
import { type Refusal, SEALED_ONLY } from '../../mempool/admission.js';
import type { ApiOptions } from '../context.js';

export const refuseIfPlain = ({ settings }: ApiOptions, { body }: Command): Refusal | undefined =>
  settings.sealedOnly && !hasEnvelope(body) ? SEALED_ONLY : undefined;

export function checkSealedOnly({ settings, service }: ApiOptions): void {
  // A newcomer may not know yet of the epoch that turned sealing on.
  if (!settings.sealedOnly || service.self < 0 || sealingOf(service.epochs.newest) !== 'off') return;
  throw new PhalanxError('sealing-off', 'api.sealedOnly is set, but sealing is off in this cluster', {
    remedy: 'Remove the setting, or this replica would refuse every client.',
  });
}
