// A cluster's epochs, as far as verified links show them.
import * as z from 'zod/mini';
import type { Hex } from '../bytes.js';
import { type Cluster, parseCluster } from '../cluster.js';
import { parseDocument } from '../documents.js';
import { FormatError, VerificationError } from '../errors.js';
import { MAX_KEY_NUMBER } from '../receipt.js';
import { type Epoch, firstEpoch, type Verify } from './epoch.js';
import { checkLink, type FileLink, type Link, parseFileLink } from './link.js';

export interface ClusterFile extends Cluster {
  links?: FileLink[];
}

const fileSchema = z.looseObject({ links: z.optional(z.array(z.looseObject({}))) });

export class Epochs {
  private readonly epochs: Epoch[];
  private readonly links: FileLink[] = [];
  private readonly numbers: Map<Hex, number>;

  /** Checks a cluster file of either format, given as bytes, text or parsed JSON. `source` names it in errors. */
  static parse(content: unknown, verify: Verify, source = 'cluster file'): Epochs {
    const { links = [], ...first } = parseDocument(fileSchema, content, source);
    const epochs = new Epochs(parseCluster(first, source), verify);
    try {
      for (const [i, link] of links.entries())
        epochs.extendFromFile(parseFileLink(link, `${source}: links[${i}]`));
    } catch (cause) {
      if (!(cause instanceof VerificationError)) throw cause;
      throw new FormatError(`${source}: ${cause.message}`, { cause });
    }
    return epochs;
  }

  constructor(
    readonly first: Cluster,
    private readonly verify: Verify,
  ) {
    this.epochs = [firstEpoch(first)];
    this.numbers = new Map(first.replicas.map(({ key }, number) => [key, number]));
  }

  get all(): readonly Epoch[] {
    return this.epochs;
  }

  get newest(): Epoch {
    return this.epochs.at(-1) as Epoch;
  }

  get(epoch: number): Epoch | undefined {
    return this.epochs[epoch];
  }

  /** The epoch of a position. Past the last link that is the newest one known. */
  at(position: number): Epoch {
    return this.epochs.findLast(({ after }) => after < position) ?? (this.epochs[0] as Epoch);
  }

  /** The link that began an epoch, as it may be sent to others. A restart has none. */
  linkTo(epoch: number): Link | undefined {
    const link = this.links[epoch - 1];
    return link && 'restart' in link ? undefined : link;
  }

  get fileLinks(): readonly FileLink[] {
    return this.links;
  }

  /** The newest epoch that began after a disaster. A client must have pinned it, or a later one. */
  get lastRestart(): Epoch | undefined {
    return this.epochs.findLast(({ restart }) => restart);
  }

  numberOf(key: Hex): number | undefined {
    return this.numbers.get(key);
  }

  /** Adds the epoch after the newest, or throws a VerificationError. */
  extend({ epoch, id, switch: command, receipt }: Link): Epoch {
    return this.extendFromFile({ epoch, id, switch: command, receipt });
  }

  /** Only a file is trusted with a restart, and with other addresses than the plan's. */
  extendFromFile(link: FileLink): Epoch {
    const previous = this.newest;
    const { replicas: edited, ...proof } = link;
    const { terms, nonce } = checkLink(link, previous, this.verify);
    const replicas = edited ?? terms.replicas;
    const newcomers = replicas.filter(({ key }) => !this.numbers.has(key));
    if (this.numbers.size + newcomers.length > MAX_KEY_NUMBER + 1)
      throw new VerificationError(`a cluster can have ${MAX_KEY_NUMBER + 1} keys in its life`);
    for (const { key } of newcomers) this.numbers.set(key, this.numbers.size);
    const start =
      'restart' in link
        ? { after: link.restart.position, restart: { chain: link.restart.chain } }
        : { after: link.receipt.checkpoint.first + link.receipt.checkpoint.count - 1 };
    const epoch: Epoch = {
      ...terms,
      format: 2,
      id: previous.id,
      nonce,
      replicas,
      epoch: link.epoch,
      epochId: link.id,
      ...start,
      numbers: replicas.map(({ key }) => this.numbers.get(key) as number),
      previous,
    };
    this.epochs.push(epoch);
    this.links.push(proof);
    return epoch;
  }

  /** One that ends with an epoch, and can be extended apart from this one. */
  copy(through = this.newest.epoch): Epochs {
    const copy = new Epochs(this.first, this.verify);
    copy.epochs.push(...this.epochs.slice(1, through + 1));
    copy.links.push(...this.links.slice(0, through));
    for (const { key } of copy.epochs.flatMap(({ replicas }) => replicas))
      copy.numbers.set(key, this.numbers.get(key) as number);
    return copy;
  }

  toFile(): ClusterFile {
    if (this.links.length === 0) return this.first;
    const links = this.links.map(({ epoch, id, ...proof }) => ({
      epoch,
      id,
      replicas: this.get(epoch)?.replicas,
      ...proof,
    }));
    return { ...this.first, format: 2, links };
  }
}
