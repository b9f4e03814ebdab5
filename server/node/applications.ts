// The application code that a replica has been given.
import type { Terms } from '../../sdk/protocol/cluster.js';
import type { Application } from '../execution/application.js';
import { checkApplication } from '../execution/load-application.js';
import { findApplication } from './preflight.js';
import type { Settings } from './settings.js';

export class Applications {
  /** Throws unless there is code for `current`, the terms under which the replica resumes. */
  static async load(settings: Settings, current: Terms): Promise<Applications> {
    const application = await findApplication(settings, current);
    checkApplication(application, current);
    return new Applications(application);
  }

  private constructor(private readonly application: Application) {}

  /** Looks for code that has been given since, for these terms of later epochs and of plans. */
  async refresh(_wanted: readonly Terms[]): Promise<void> {}

  /** Says what is missing to run under these terms. */
  lacks(terms: Terms): string | undefined {
    return terms.application === this.application.name
      ? undefined
      : `it lacks the application "${terms.application}"`;
  }

  /** Only for terms that lack nothing. */
  of(_terms: Terms): Application {
    return this.application;
  }
}
