// Delivers the failures of a closed server exactly once: from `close()`, appended to the test's error, or at process
// exit.
import type { Recorder } from '../journal/recorder.ts';
import { appendNote } from './append-note.ts';
import { addExitCheck, removeExitCheck } from './exit-checks.ts';
import type { Verifier } from './verifier.ts';

/** The failures of one server: handler errors and verification problems. */
export class FinalReport {
  readonly #recorder: Recorder;
  readonly #verifier: Verifier;
  #areProblemsTaken = false;

  constructor(recorder: Recorder, verifier: Verifier) {
    this.#recorder = recorder;
    this.#verifier = verifier;
  }

  /** Throws the failures, if any. A second call throws only the errors recorded since the first. */
  throwFailures(): void {
    this.#recorder.errors.throwIfFailed(this.#takeProblems('formatFinalProblems'));
  }

  /** Returns `testError` with the server's failures appended. */
  appendFailures(testError: unknown): unknown {
    const problems = this.#takeProblems('formatDiagnosis');
    const failures = [this.#recorder.errors.takeErrorDescription(testError), problems].filter(Boolean);
    if (failures.length === 0) return testError;
    return appendNote(testError, ['The server also reports:', ...failures].join('\n\n'));
  }

  /** Reports the verification problems at process exit, unless `close()` is called first. */
  registerExitCheck(): void {
    addExitCheck(this.#formatUndeliveredProblems);
  }

  /**
   * Calls `registerExitCheck` if the closed server has problems. Otherwise removes the exit check, so that the server
   * can be garbage collected.
   */
  registerExitCheckIfFailed(): void {
    if (this.#formatUndeliveredProblems() === undefined) removeExitCheck(this.#formatUndeliveredProblems);
    else this.registerExitCheck();
  }

  #takeProblems(formatMethod: 'formatFinalProblems' | 'formatDiagnosis'): string | undefined {
    removeExitCheck(this.#formatUndeliveredProblems);
    const problems = this.#formatProblems(formatMethod);
    this.#areProblemsTaken = true;
    return problems;
  }

  #formatProblems(formatMethod: 'formatFinalProblems' | 'formatDiagnosis'): string | undefined {
    if (this.#areProblemsTaken) return undefined;
    this.#recorder.flushEvents();
    return this.#verifier[formatMethod](this.#recorder.journal);
  }

  readonly #formatUndeliveredProblems = (): string | undefined => {
    const problems = this.#formatProblems('formatFinalProblems');
    return problems && `${problems}\n\nNothing called close() on this server, which would have thrown this.`;
  };
}
