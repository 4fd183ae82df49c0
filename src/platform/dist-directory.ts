// Locates the package's dist/ directory. Some of its files are loaded by path, so a user's bundler does not copy them.
import { createRequire } from 'node:module';
import { dirname } from 'node:path';

/** A file that identifies dist/. The build writes it only there, so it is never next to a user's bundle. */
const MARKER_FILE = 'http-sparring.marker.json';

/**
 * Returns the package's dist/ directory. `modulePath` is the path or URL of the running code, which is either in dist/
 * or in a bundle that can resolve an installed copy of the package.
 */
export function findDistDirectory(modulePath: string): string {
  const moduleRequire = createRequire(modulePath);
  for (const specifier of [`./${MARKER_FILE}`, 'http-sparring']) {
    try {
      return dirname(moduleRequire.resolve(specifier));
    } catch {
      continue;
    }
  }
  throw new Error(
    `http-sparring was bundled into ${modulePath}, and cannot find its own files from there. ` +
      'Mark it external (esbuild: --external:http-sparring), and run the bundle inside a project that has it installed.',
  );
}
