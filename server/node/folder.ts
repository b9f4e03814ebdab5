// Where things are in a cluster's folder and in a replica's.
import { join } from 'node:path';

export const clusterFileIn = (directory: string): string => join(directory, 'cluster.json');
export const replicaFolderIn = (directory: string, replica: number): string =>
  join(directory, `replica-${replica}`);

export const KEY_FILE = 'key.json';
export const SETTINGS_FILE = 'settings.json';
export const MEMBER_FILE = 'member.json';
export const DATABASE_FILE = 'replica.db';
