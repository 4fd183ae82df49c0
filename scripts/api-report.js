// Compares the public interface in dist/ with the reports in docs/. With --update, rewrites them.
import { mkdirSync } from 'node:fs';
import { resolve } from 'node:path';
import { Extractor, ExtractorConfig } from '@microsoft/api-extractor';

const ENTRY_POINTS = { 'http-sparring': 'dist/index.d.ts', audit: 'dist/audit/index.d.ts' };
const shouldUpdate = process.argv.includes('--update');

mkdirSync('build/api', { recursive: true });
for (const [name, path] of Object.entries(ENTRY_POINTS)) {
  const compilerOptions = { module: 'nodenext', strict: true, skipLibCheck: true, types: ['node'] };
  const config = ExtractorConfig.prepare({
    packageJsonFullPath: resolve('package.json'),
    configObjectFullPath: undefined,
    configObject: {
      projectFolder: resolve('.'),
      mainEntryPointFilePath: path,
      newlineKind: 'lf',
      compiler: { overrideTsconfig: { compilerOptions, files: [path] } },
      apiReport: {
        enabled: true,
        reportFileName: name,
        reportFolder: 'docs',
        reportTempFolder: 'build/api',
        // A type that is not exported by name is still part of the interface.
        includeForgottenExports: true,
      },
      messages: {
        compilerMessageReporting: { default: { logLevel: 'error' } },
        // TypeDoc checks the comments and the exports.
        extractorMessageReporting: { default: { logLevel: 'none' } },
        tsdocMessageReporting: { default: { logLevel: 'none' } },
      },
    },
  });
  const { succeeded, apiReportChanged } = Extractor.invoke(config, {
    localBuild: shouldUpdate,
    printApiReportDiff: true,
  });
  if (succeeded) continue;
  if (apiReportChanged) console.error('If the change is intended, run: npm run api -- --update');
  process.exitCode = 1;
}
