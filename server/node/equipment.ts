// Fits a replica's keys and application code to each epoch.
import type { Terms } from '../../sdk/protocol/cluster.js';
import type { Epoch } from '../../sdk/protocol/epochs/epoch.js';
import { PhalanxError } from '../../sdk/protocol/errors.js';
import type { CertificateScheme } from '../crypto/certificates.js';
import type { SigningKey } from '../crypto/ed25519.js';
import { createLearnerScheme, createScheme } from '../crypto/scheme.js';
import type { Equipment, Seat } from '../epochs/equipment.js';
import { createRunner } from '../execution/load-application.js';
import type { ApplicationRunner, ExceptionListener } from '../execution/runner.js';
import type { StateStore } from '../execution/state.js';
import type { Applications } from './applications.js';
import type { Keyring } from './keyring.js';

export class NodeEquipment implements Equipment {
  /** That of the epoch which was fitted last. */
  runner: ApplicationRunner | undefined;

  constructor(
    private readonly keyring: Keyring,
    private readonly applications: Applications,
    private readonly state: StateStore,
    private readonly onException: ExceptionListener,
  ) {}

  get keys(): readonly SigningKey[] {
    return this.keyring.keys;
  }

  /** Looks for what the operator has added. */
  async refresh(wanted: readonly Terms[]): Promise<void> {
    await this.applications.refresh(wanted);
    this.keyring.refresh();
  }

  lacks(terms: Terms, seat: Seat): string | undefined {
    try {
      this.certificatesOf(terms, seat);
    } catch (error) {
      if (!(error instanceof PhalanxError)) throw error;
      return error.code === 'wrong-share'
        ? 'its keys folder lacks the threshold share that was dealt to it'
        : error.message;
    }
    return this.applications.lacks(terms);
  }

  fit(epoch: Epoch, seat: Seat): ReturnType<Equipment['fit']> {
    this.applications.enter(epoch);
    this.runner = this.runnerOf(epoch);
    return { certificates: this.certificatesOf(epoch, seat), runner: this.runner };
  }

  runnerOf(terms: Terms): ApplicationRunner | undefined {
    return createRunner(this.applications.of(terms), this.state, this.onException);
  }

  /** Throws if the member lacks its threshold share. */
  certificatesOf(terms: Terms, { self, key }: Seat): CertificateScheme {
    const member = terms.replicas[self];
    if (!member) return createLearnerScheme(terms);
    return createScheme(terms, self, key, this.keyring.shareFor(member.key, member.shareKey));
  }
}
