// The JSON form of a request or a result.
import { Buffer, isUtf8 } from 'node:buffer';
import * as z from 'zod';
import { toBase64 } from '../../../sdk/protocol/bytes.js';

export const encodingField = z
  .enum(['base64', 'utf8'])
  .default('base64')
  .describe('With utf8, requests and results are text, and those that are not UTF-8 are {"base64": "…"}.');
export type Encoding = z.output<typeof encodingField>;

export const bytesSchema = z
  .union([z.string(), z.object({ base64: z.string() })])
  .meta({ id: 'Bytes', description: 'Base64. With encoding=utf8, text, or an object if it is not UTF-8.' });
type BytesJson = z.output<typeof bytesSchema>;

export function bytesJson(bytes: Uint8Array, encoding: Encoding): BytesJson {
  if (bytes.length === 0) return '';
  if (encoding === 'base64') return toBase64(bytes);
  if (!isUtf8(bytes)) return { base64: toBase64(bytes) };
  return Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length).toString();
}
