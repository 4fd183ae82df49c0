import { readTable } from '../support/doc-table.ts';

/** The tables of docs/timeouts.md that the suite checks. */
export const TIMEOUT_TABLES = {
  options: readTable('timeouts.md', 'options'),
  reports: readTable('timeouts.md', 'reports'),
};
