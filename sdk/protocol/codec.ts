// Every binary format is built from these fields. Integers are big-endian.
import { type Hex, toHex, utf8 } from './bytes.js';
import { FormatError } from './errors.js';
import { allocate, writeHex } from './native.js';

export class Writer {
  private buffer: Uint8Array;
  private length = 0;

  constructor(capacity = 192) {
    this.buffer = allocate(capacity);
  }

  u8(value: number): this {
    const at = this.reserve(1);
    this.buffer[at] = value;
    return this;
  }

  flag(value: boolean): this {
    return this.u8(value ? 1 : 0);
  }

  u16(value: number): this {
    return this.u8(value >>> 8).u8(value);
  }

  u32(value: number): this {
    const at = this.reserve(4);
    this.buffer[at] = value >>> 24;
    this.buffer[at + 1] = value >>> 16;
    this.buffer[at + 2] = value >>> 8;
    this.buffer[at + 3] = value;
    return this;
  }

  u64(value: number): this {
    return this.u32(Math.floor(value / 2 ** 32)).u32(value >>> 0);
  }

  /** Bytes of a length that the reader knows. */
  raw(bytes: Uint8Array): this {
    const at = this.reserve(bytes.length);
    this.buffer.set(bytes, at);
    return this;
  }

  hex(hex: Hex): this {
    const at = this.reserve(hex.length / 2);
    writeHex(this.buffer, at, hex);
    return this;
  }

  /** A u32 length, then the bytes. */
  bytes(bytes: Uint8Array): this {
    return this.u32(bytes.length).raw(bytes);
  }

  text(text: string): this {
    return this.bytes(utf8(text));
  }

  /** A u32 count, then the items. */
  list<T>(items: readonly T[], write: (writer: this, item: T) => void): this {
    this.u32(items.length);
    for (const item of items) write(this, item);
    return this;
  }

  /** A flag, then the item if there is one. */
  optional<T>(item: T | undefined, write: (writer: this, item: T) => void): this {
    this.flag(item !== undefined);
    if (item !== undefined) write(this, item);
    return this;
  }

  finish(): Uint8Array {
    return this.length === this.buffer.length ? this.buffer : this.buffer.subarray(0, this.length);
  }

  private reserve(count: number): number {
    const at = this.length;
    this.length += count;
    if (this.length > this.buffer.length) {
      const larger = allocate(Math.max(this.length, this.buffer.length * 2));
      larger.set(this.buffer.subarray(0, at));
      this.buffer = larger;
    }
    return at;
  }
}

/** Reads untrusted bytes. Whatever is wrong with them, it throws a FormatError and nothing else. */
export class Reader {
  private offset = 0;

  constructor(private readonly source: Uint8Array) {}

  get remaining(): number {
    return this.source.length - this.offset;
  }

  u8(): number {
    return this.source[this.skip(1)] ?? 0;
  }

  /** A u8 below `bound`, such as a replica's index. */
  index(bound: number): number {
    const value = this.u8();
    if (value >= bound) throw new FormatError(`expected a number below ${bound}, found ${value}`);
    return value;
  }

  flag(): boolean {
    return this.index(2) === 1;
  }

  /** One of `choices`, by its index. */
  choice<T>(choices: readonly T[]): T {
    return choices[this.index(choices.length)] as T;
  }

  u16(): number {
    return this.u8() * 256 + this.u8();
  }

  u32(): number {
    const at = this.skip(4);
    const { source } = this;
    const low = ((source[at + 1] ?? 0) << 16) | ((source[at + 2] ?? 0) << 8) | (source[at + 3] ?? 0);
    return (source[at] ?? 0) * 2 ** 24 + low;
  }

  u64(): number {
    const high = this.u32();
    if (high >= 2 ** 21) throw new FormatError('an integer is above 2^53 - 1');
    return high * 2 ** 32 + this.u32();
  }

  /** A view of the source, not a copy. */
  raw(length: number): Uint8Array {
    const at = this.skip(length);
    return this.source.subarray(at, at + length);
  }

  hex(length = 32): Hex {
    const at = this.skip(length);
    return toHex(this.source, at, at + length);
  }

  bytes(): Uint8Array {
    return this.raw(this.u32());
  }

  text(): string {
    return new TextDecoder('utf-8', { ignoreBOM: true }).decode(this.bytes());
  }

  list<T>(limit: number, read: (reader: this) => T): T[] {
    const count = this.u32();
    if (count > limit) throw new FormatError(`a list has ${count} items, and the limit is ${limit}`);
    const items: T[] = [];
    for (let i = 0; i < count; i++) items.push(read(this));
    return items;
  }

  optional<T>(read: (reader: this) => T): T | undefined {
    return this.flag() ? read(this) : undefined;
  }

  /** Steps over `count` bytes, and returns the offset at which they start. */
  skip(count: number): number {
    if (count > this.remaining) throw new FormatError('the data ends too early');
    this.offset += count;
    return this.offset - count;
  }
}

/** Reads one value that must fill `bytes` exactly. */
export function decode<T>(bytes: Uint8Array, read: (reader: Reader) => T): T {
  const reader = new Reader(bytes);
  const value = read(reader);
  if (reader.remaining > 0) throw new FormatError(`${reader.remaining} bytes follow the end of the data`);
  return value;
}

export function encode<T>(value: T, write: (writer: Writer, value: T) => void): Uint8Array {
  const writer = new Writer();
  write(writer, value);
  return writer.finish();
}
