// Generator-based coroutines. Unlike an async function, a coroutine allocates no promise unless it waits. It also
// resumes synchronously when a wait ends, so it cannot miss the next value of an RxJS Subject.

/**
 * The value that a coroutine yields. It starts an asynchronous wait, and calls `resume` or `onError` when the wait
 * ends.
 */
type Suspension = (resume: (value?: unknown) => void, onError: (error: unknown) => void) => void;

/** A computation that can suspend, and finally returns a `Result`. */
export type Coroutine<Result> = IterableIterator<Suspension, Result, unknown>;

/** Runs `coroutine` synchronously until it suspends, and resumes it after each wait. Passes any error to `onError`. */
export function runCoroutine(
  coroutine: Coroutine<unknown>,
  onError: (error: unknown) => void,
  value?: unknown,
): void {
  try {
    const iteratorResult = coroutine.next(value);
    if (!iteratorResult.done)
      iteratorResult.value((result) => runCoroutine(coroutine, onError, result), onError);
  } catch (error) {
    onError(error);
  }
}

/** Creates a coroutine that returns `value` immediately. Unlike a generator, it is reusable. */
export function createCompletedCoroutine<Result>(value: Result): Coroutine<Result> {
  const iteratorResult = { done: true, value } as const;
  const coroutine: Coroutine<Result> = { next: () => iteratorResult, [Symbol.iterator]: () => coroutine };
  return coroutine;
}

/** Suspends until the callback that is passed to `start` is called, and returns the callback's argument. */
export function* awaitCallback<Value>(start: (resume: (value: Value) => void) => void): Coroutine<Value> {
  return (yield start) as Value;
}

/**
 * Suspends until `promise` resolves, and returns its value. A rejection goes to the `onError` of `runCoroutine`, and
 * the coroutine never resumes, so its `catch` and `finally` blocks do not run.
 */
export function* awaitPromise<Value>(promise: PromiseLike<Value>): Coroutine<Value> {
  return (yield (resume, onError) => void promise.then(resume, onError)) as Value;
}
