// What an operator may set for the API. docs/api.md explains each field. Where to listen is the node's setting.
import { isIP } from 'node:net';
import * as z from 'zod';

const MIB = 2 ** 20;

function whole(min: number, max: number): z.ZodInt {
  const error = `expected a whole number from ${min} to ${max}`;
  return z.int({ error }).min(min, error).max(max, error);
}

function isOrigin(text: string): boolean {
  return text === '*' || (URL.canParse(text) && new URL(text).origin === text);
}

function isSubnet(text: string): boolean {
  const [, address = '', prefix = '1'] = /^([^/]+)(?:\/(\d{1,3}))?$/.exec(text) ?? [];
  const family = isIP(address);
  return family !== 0 && Number(prefix) >= 1 && Number(prefix) <= (family === 4 ? 32 : 128);
}

const SHARE = 'expected a number above 0 and up to 1';

export const apiSettingsSchema = z.strictObject({
  /** PEM files. A relative path is from the working directory, so the caller resolves it first. */
  tlsCertificateFile: z.string().min(1, 'expected a path').optional(),
  tlsKeyFile: z.string().min(1, 'expected a path').optional(),
  /** Proxies whose X-Forwarded-For is believed. */
  trustedProxies: z
    .array(z.string().refine(isSubnet, 'expected an IP address, or a subnet such as 10.0.0.0/8'))
    .default([]),
  corsOrigins: z
    .array(
      z.string().refine(isOrigin, 'expected "*", or an origin such as https://example.com, with no path'),
    )
    .default(['*']),
  /** Whether POST /v1/requests is served. */
  gateway: z.boolean().default(true),
  /** A secret: never log or serve it. */
  gatewayToken: z
    .string()
    .regex(/^[\w.~+/=-]{16,512}$/, 'expected 16 to 512 letters, digits or -._~+/=')
    .optional(),
  /** Whether this replica's own clients must seal, in a cluster that only allows it. */
  sealedOnly: z.boolean().default(false),
  idempotencyKeys: whole(1, 100_000_000).default(1_000_000),
  waitMs: whole(1, 600_000).default(15_000),
  drainMs: whole(0, 600_000).default(5000),
  heartbeatMs: whole(10, 600_000).default(5000),
  maxConnections: whole(1, 1_000_000).default(8192),
  maxSubscriptions: whole(1, 1_000_000).default(1024),
  /** POST requests that are being read or are waiting for their answer. */
  maxPosts: whole(1, 1_000_000).default(16_384),
  /** The bodies of those requests, pages that their client has not read yet, and what WebSockets hold. */
  maxBufferedBytes: whole(1024, 16_384 * MIB).default(128 * MIB),
  /** The part of each of those four limits that one client address may fill. */
  addressShare: z.number({ error: SHARE }).gt(0, SHARE).max(1, SHARE).default(0.25),
});

export type ApiSettings = z.output<typeof apiSettingsSchema>;
