// A hot Observable that catches the errors thrown by its subscribers.
import type { Observable, Subscriber } from 'rxjs';
import { loadModule } from '../../platform/load.ts';

/** The callbacks from a `LiveStream` to its owner. */
export interface StreamOwner {
  /** Called before each subscription. If it returns false, the subscription completes immediately. */
  onSubscribe(): boolean;
  /** Called when the last subscriber unsubscribes, but not when the stream completes. */
  onLastUnsubscribe?(): void;
  onSubscriberError(error: unknown): void;
}

/** A multicast stream without replay. RxJS is loaded only when `observable` is first read. */
export class LiveStream<Value> {
  readonly #owner: StreamOwner;
  readonly #subscribers = new Set<Subscriber<Value>>();
  /** A cached copy of `#subscribers`, so that a value reaches only the subscribers that existed when it was emitted. */
  #snapshot: readonly Subscriber<Value>[] | undefined;
  #observable: Observable<Value> | undefined;

  constructor(owner: StreamOwner) {
    this.#owner = owner;
  }

  get observable(): Observable<Value> {
    return (this.#observable ??= new (loadModule('rxjs').Observable)<Value>((subscriber) => {
      if (!this.#owner.onSubscribe()) return subscriber.complete();
      this.#subscribers.add(subscriber);
      this.#snapshot = undefined;
      return () => {
        if (!this.#subscribers.delete(subscriber)) return;
        this.#snapshot = undefined;
        if (!this.hasSubscribers) this.#owner.onLastUnsubscribe?.();
      };
    }));
  }

  /** If false, the caller can skip creating a value to emit. */
  get hasSubscribers(): boolean {
    return this.#subscribers.size > 0;
  }

  /** Sends `value` to each subscriber. A subscriber's error is passed to `onSubscriberError`, and then to `onError`. */
  emit(value: Value, onError?: (error: unknown) => void): void {
    for (const subscriber of (this.#snapshot ??= [...this.#subscribers]))
      this.#notifySubscriber(() => subscriber.next(value), onError);
  }

  complete(): void {
    const subscribers = [...this.#subscribers];
    this.#subscribers.clear();
    this.#snapshot = undefined;
    for (const subscriber of subscribers) this.#notifySubscriber(() => subscriber.complete());
  }

  #notifySubscriber(notify: () => void, onError?: (error: unknown) => void): void {
    catchSubscriberErrors(notify, (error) => {
      this.#owner.onSubscriberError(error);
      onError?.(error);
    });
  }
}

/**
 * Calls `notify`, and passes any subscriber's error to `onError`. RxJS rethrows such an error from a timer, which would
 * fail an unrelated test or, with fake timers, no test. So this function makes that timer synchronous during `notify`,
 * which exposes the error even through a chain of operators. It relies on `timeoutProvider`, which RxJS exports but
 * does not document. test/server/journal/subscribers.test.ts fails if that export changes.
 */
function catchSubscriberErrors(notify: () => void, onError: (error: unknown) => void): void {
  const { config } = loadModule('rxjs');
  const { timeoutProvider } = loadModule('rxjs/internal/scheduler/timeoutProvider');
  const savedConfig = { ...config };
  const { delegate } = timeoutProvider;
  Object.assign(config, { onUnhandledError: onError, useDeprecatedSynchronousErrorHandling: false });
  timeoutProvider.delegate = SYNCHRONOUS_TIMERS;
  try {
    notify();
  } catch (error) {
    onError(error);
  } finally {
    Object.assign(config, savedConfig);
    timeoutProvider.delegate = delegate;
  }
}

const SYNCHRONOUS_TIMERS = {
  setTimeout(callback: () => void): number {
    callback();
    return 0;
  },
  clearTimeout: () => undefined,
};
