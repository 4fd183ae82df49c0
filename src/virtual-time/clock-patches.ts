// Puts `Date`, `performance.now()` and `process.hrtime` ahead by the time that has been skipped.
import { performance } from 'node:perf_hooks';
import { getNativeProcess } from '../platform/native.ts';
import { type PatchSet, getRealms } from './patches.ts';

const NANOSECONDS_PER_MILLISECOND = 1_000_000n;
const NANOSECONDS_PER_SECOND = 1e9;

/** `getOffsetMs` gives the whole milliseconds for the code that is running. */
export function patchTimeSources(patches: PatchSet, getOffsetMs: () => number): void {
  for (const realm of getRealms()) patchDate(patches, realm, getOffsetMs);
  // jsdom's `performance` reads this one.
  patches.replaceMethod(
    performance,
    'now',
    (original) =>
      function now() {
        return (original.call(this) as number) + getOffsetMs();
      },
  );
  // Jest's `process` is a copy, with the same function on it.
  const processes = [...new Set([process, getNativeProcess()])];
  for (const hrtime of new Set(processes.map((processObject) => processObject.hrtime)))
    patches.replaceMethod<() => bigint>(
      hrtime,
      'bigint',
      (original) => () => original() + BigInt(getOffsetMs()) * NANOSECONDS_PER_MILLISECOND,
    );
  for (const processObject of processes)
    patches.replaceMethod<NodeJS.HRTime>(processObject, 'hrtime', (original) =>
      createOffsetHrtime(original, getOffsetMs),
    );
}

function patchDate(patches: PatchSet, realm: typeof globalThis, getOffsetMs: () => number): void {
  const OriginalDate = realm.Date;
  patches.replaceMethod<() => number>(OriginalDate, 'now', (original) => () => original() + getOffsetMs());
  const getRealTime = (): number => new OriginalDate().getTime();
  const PatchedDate: DateConstructor = new Proxy(OriginalDate, {
    apply: () => new OriginalDate(getRealTime() + getOffsetMs()).toString(),
    construct: (_, args, newTarget) =>
      Reflect.construct(
        OriginalDate,
        args.length > 0 ? args : [getRealTime() + getOffsetMs()],
        newTarget === PatchedDate ? OriginalDate : newTarget,
      ) as object,
  });
  patches.replaceMethod(realm, 'Date', () => PatchedDate);
  patches.replaceMethod(OriginalDate.prototype, 'constructor', () => PatchedDate);
}

function createOffsetHrtime(original: NodeJS.HRTime, getOffsetMs: () => number): NodeJS.HRTime {
  return new Proxy(original, {
    apply(_, __, [since]: [[number, number]?]): [number, number] {
      const [seconds, nanoseconds] = original(since);
      const offsetMs = getOffsetMs();
      const totalNanoseconds = nanoseconds + (offsetMs % 1000) * Number(NANOSECONDS_PER_MILLISECOND);
      const totalSeconds =
        seconds + Math.floor(offsetMs / 1000) + Math.floor(totalNanoseconds / NANOSECONDS_PER_SECOND);
      return [totalSeconds, totalNanoseconds % NANOSECONDS_PER_SECOND];
    },
  });
}
