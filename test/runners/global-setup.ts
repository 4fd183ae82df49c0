// Packs and installs once for all test files, whose processes inherit RUNNERS_PROJECT.
import { getRunnersProject } from './project.ts';

export async function globalSetup() {
  process.env.RUNNERS_PROJECT = JSON.stringify(await getRunnersProject());
}
