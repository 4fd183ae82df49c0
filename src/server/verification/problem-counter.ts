/** The maximum number of problems of each kind that a failure message lists, so that it stays readable. */
export const MAX_LISTED_PROBLEM_COUNT = 20;

interface ProblemGroup {
  readonly requestLabel: string;
  readonly details: string;
  count: number;
}

/** Counts the requests that have one kind of problem. Requests with the same label and reasons share a paragraph. */
export class ProblemCounter {
  readonly #formatHeadline: (requestLabel: string, count: number) => string;
  readonly #formatOverflow: (count: number) => string;
  #groups: Map<string, ProblemGroup> | undefined;
  #overflowCount = 0;

  /** `formatOverflow` describes the number of requests that are omitted because of `MAX_LISTED_PROBLEM_COUNT`. */
  constructor(
    formatHeadline: (requestLabel: string, count: number) => string,
    formatOverflow: (count: number) => string,
  ) {
    this.#formatHeadline = formatHeadline;
    this.#formatOverflow = formatOverflow;
  }

  get isEmpty(): boolean {
    return this.#groups === undefined;
  }

  add(requestLabel: string, reasons: readonly string[]): void {
    const details = reasons.map((line) => `\n${line}`).join('');
    const groups = (this.#groups ??= new Map<string, ProblemGroup>());
    const existingGroup = groups.get(requestLabel + details);
    if (existingGroup) existingGroup.count++;
    else if (groups.size < MAX_LISTED_PROBLEM_COUNT)
      groups.set(requestLabel + details, { requestLabel, details, count: 1 });
    else this.#overflowCount++;
  }

  formatParagraphs(): string[] {
    const paragraphs = [...(this.#groups?.values() ?? [])].map(
      ({ requestLabel, details, count }) => this.#formatHeadline(requestLabel, count) + details,
    );
    return this.#overflowCount > 0 ? [...paragraphs, this.#formatOverflow(this.#overflowCount)] : paragraphs;
  }
}
