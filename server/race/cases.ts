// The kinds of victim that the experiment tries.

export interface Case {
  /** With the SDK, or by POST /v1/requests to one honest replica or to the faulty one. */
  route: 'sdk' | 'honest-gateway' | 'faulty-gateway';
  sealed: boolean;
  /** The front-runner holds f+1 keys, which is more than sealing withstands. */
  isControl?: true;
  description: string;
}

export const CASES = {
  plain: { route: 'sdk', sealed: false, description: 'SDK, plain' },
  sealed: { route: 'sdk', sealed: true, description: 'SDK, sealed' },
  curl: { route: 'honest-gateway', sealed: false, description: 'curl to an honest replica, plain' },
  'curl-sealed': { route: 'honest-gateway', sealed: true, description: 'curl to an honest replica, sealed' },
  'curl-faulty': { route: 'faulty-gateway', sealed: false, description: 'curl to the faulty replica, plain' },
  'curl-faulty-sealed': {
    route: 'faulty-gateway',
    sealed: true,
    description: 'curl to the faulty replica, sealed',
  },
  control: {
    route: 'sdk',
    sealed: true,
    isControl: true,
    description: 'Control: SDK, sealed, f+1 keys leaked',
  },
} satisfies Record<string, Case>;

export type CaseName = keyof typeof CASES;

export const CASE_NAMES = Object.keys(CASES) as CaseName[];

/** The replica that front-runs. */
export const FAULTY = 0;
