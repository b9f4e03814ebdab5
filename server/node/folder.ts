// Where things are in a cluster's folder and in a replica's.
import { join } from 'node:path';

export const CLUSTER_FILE = 'cluster.json';
export const KEY_FILE = 'key.json';
export const SETTINGS_FILE = 'settings.json';
export const MEMBER_FILE = 'member.json';
/** These two are beside the key file: the plan by which a newcomer joined, and further keys and threshold shares. */
export const PLAN_FILE = 'plan.json';
export const KEYS_FOLDER = 'keys';
export const DATABASE_FILE = 'replica.db';
/** Beside the database: each version of the application that the replica has been given. */
export const APPLICATIONS_FOLDER = 'applications';
/** Where `dev` keeps its cluster unless told otherwise. */
export const DEV_FOLDER = '.phalanx';

export const clusterFileIn = (directory: string): string => join(directory, CLUSTER_FILE);
export const replicaFolderIn = (directory: string, replica: number): string =>
  join(directory, `replica-${replica}`);
