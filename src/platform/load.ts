// Loading on first use: a test file pays for every import, and most tests need none of these.
import type * as Encoding from '@exodus/bytes/encoding.js';
import type * as Asn1 from 'asn1js';
import type * as ContentDisposition from 'content-disposition';
import type * as CrossSpawn from 'cross-spawn';
import type * as MimeTypes from 'mime-types';
import type * as Crypto from 'node:crypto';
import type * as Fs from 'node:fs';
import type * as Http2 from 'node:http2';
import { createRequire } from 'node:module';
import type * as Os from 'node:os';
import { join } from 'node:path';
import type * as Tls from 'node:tls';
import type * as Workers from 'node:worker_threads';
import type * as Zlib from 'node:zlib';
import type * as RangeParser from 'range-parser';
import type * as Rx from 'rxjs';
import type * as RxTimeouts from 'rxjs/internal/scheduler/timeoutProvider';
import type * as Ws from 'ws';
import { nativeCreateRequire, nativeProcess } from './native.ts';
import { ownFolder } from './own-folder.ts';
import { afterIoPoll } from './turns.ts';

interface Modules {
  '@exodus/bytes/encoding.js': typeof Encoding;
  asn1js: typeof Asn1;
  'content-disposition': typeof ContentDisposition;
  'cross-spawn': typeof CrossSpawn;
  'mime-types': typeof MimeTypes;
  'node:crypto': typeof Crypto;
  'node:fs': typeof Fs;
  'node:http2': typeof Http2;
  'node:os': typeof Os;
  'node:tls': typeof Tls;
  'node:worker_threads': typeof Workers;
  'node:zlib': typeof Zlib;
  'range-parser': typeof RangeParser;
  rxjs: typeof Rx;
  'rxjs/internal/scheduler/timeoutProvider': typeof RxTimeouts;
  ws: typeof Ws;
}

const loaded: Partial<Modules> = {};
let folder: string | undefined;

/** A library, or a part of Node that is costly or that a test may have mocked. */
export function load<Name extends keyof Modules>(name: Name): Modules[Name] {
  // RxJS must be the test's own copy, so that `instanceof Observable` holds.
  const from = name.startsWith('rxjs') ? createRequire : nativeCreateRequire;
  return (loaded[name] ??= withRealImmediate(
    () => from(name.startsWith('node:') ? import.meta.filename : ownFile('index.js'))(name) as Modules[Name],
  ));
}

/**
 * Node's tls and http2 keep for good the `setImmediate` that node:timers has when they load, and node:test's fake
 * timers replace that one. So while it is fake, they are given one that works.
 */
function withRealImmediate<Result>(work: () => Result): Result {
  const timers: { setImmediate: unknown } = nativeProcess().getBuiltinModule('node:timers');
  const found = timers.setImmediate;
  if (String(found).includes('new Immediate(')) return work();
  timers.setImmediate = (callback: (...values: unknown[]) => void, ...values: unknown[]): void =>
    void afterIoPoll().then(() => callback(...values));
  try {
    return work();
  } finally {
    timers.setImmediate = found;
  }
}

/** A part's file exports this. It puts the part's own exports on `module`. */
type Part = (host: object, module: { exports: object }) => void;

const parts = new Map<string, object>();
let hostExports = (): object => ({});

/** Says what the parts get of this bundle. Only the build calls this and `loadPart`: see scripts/chunks.js. */
export function shareWithParts(make: () => object): void {
  hostExports = make;
}

/** The exports of one of the package's own parts. */
export function loadPart(name: string): object {
  const known = parts.get(name);
  if (known) return known;
  // The test's own loader makes errors that are of the test's classes, and lets a handler module load as the test would.
  const from = name === 'httpbin' || name === 'capture' ? nativeCreateRequire : createRequire;
  const module = { exports: {} };
  (from(import.meta.filename)(ownFile(`${name}.js`)) as Part)(hostExports(), module);
  parts.set(name, module.exports);
  return module.exports;
}

/** The path of a file in the package's dist/. */
export function ownFile(name: string): string {
  return join((folder ??= ownFolder(import.meta.filename)), name);
}
