// The options of the HTTP or HTTPS server under Fastify.
import { readFileSync } from 'node:fs';
import { IncomingMessage, type ServerOptions } from 'node:http';
import { createSecureContext } from 'node:tls';
import { decodeText } from '../../../sdk/protocol/documents.js';
import { PhalanxError } from '../../../sdk/protocol/errors.js';
import type { ApiSettings } from '../settings.js';

const HEADERS_TIMEOUT_MS = 15_000;

/**
 * Java's HttpClient and `curl --http2` offer an upgrade to h2c with every request. Node would hand those to
 * the WebSocket server, so they are made to look like requests that offered none.
 */
class Request extends IncomingMessage {
  private offered: boolean | undefined;

  get upgrade(): boolean {
    if (!this.offered) return false;
    return (
      this.method === 'CONNECT' || (this.method === 'GET' && /^websocket$/i.test(this.headers.upgrade ?? ''))
    );
  }

  set upgrade(offered: boolean) {
    this.offered = offered;
  }
}

function readPem(setting: string, path: string): string {
  try {
    return decodeText(readFileSync(path), path);
  } catch (cause) {
    throw new PhalanxError('bad-tls', `${setting}: cannot read ${path}: ${(cause as Error).message}`, {
      cause,
    });
  }
}

function readTls({ tlsCertificateFile, tlsKeyFile }: ApiSettings): { cert: string; key: string } | undefined {
  if (tlsCertificateFile === undefined && tlsKeyFile === undefined) return undefined;
  if (tlsCertificateFile === undefined || tlsKeyFile === undefined) {
    throw new PhalanxError('bad-tls', 'tlsCertificateFile and tlsKeyFile must be set together');
  }
  const tls = {
    cert: readPem('tlsCertificateFile', tlsCertificateFile),
    key: readPem('tlsKeyFile', tlsKeyFile),
  };
  try {
    // OpenSSL is given nothing for an empty file, and so would find no fault until a client came.
    if (!tls.cert.trim() || !tls.key.trim()) throw new Error('a file is empty');
    createSecureContext(tls);
    return tls;
  } catch (cause) {
    const message = `cannot serve TLS with ${tlsCertificateFile} and ${tlsKeyFile}: ${(cause as Error).message}`;
    const remedy = 'Give a PEM certificate chain and its own PEM private key, without a passphrase.';
    throw new PhalanxError('bad-tls', message, { remedy, cause });
  }
}

export function transportOptions(settings: ApiSettings): { http: ServerOptions } | { https: ServerOptions } {
  const http = {
    IncomingMessage: Request,
    headersTimeout: HEADERS_TIMEOUT_MS,
    connectionsCheckingInterval: HEADERS_TIMEOUT_MS / 3,
  };
  const tls = readTls(settings);
  const https = { ...http, ...tls, handshakeTimeout: HEADERS_TIMEOUT_MS };
  return tls ? { https } : { http };
}
