import js from '@eslint/js';
import { defineConfig } from 'eslint/config';
import globals from 'globals';
import ts from 'typescript-eslint';
import { noRetiredWords } from './scripts/vocabulary-rule.js';

/** The directories of src/, from the top layer to the bottom one. A directory imports only from lower layers. */
const LAYERS = [
  ['cli'],
  ['audit'],
  ['explore'],
  ['server'],
  ['worker', 'capture', 'virtual-time'],
  ['engine'],
  ['transport', 'responders'],
  ['tls', 'idle-detection'],
  ['model'],
  ['platform'],
];

const importRules = LAYERS.flatMap((layer, index) =>
  layer.map((directory) => {
    const forbidden = [...LAYERS.slice(0, index).flat(), ...layer.filter((other) => other !== directory)];
    // The audit uses servers only through the public interface.
    if (directory === 'audit') forbidden.push(...LAYERS.slice(2, -2).flat());
    const patterns = [{ regex: `^(\\.\\./)+(${forbidden.join('|')})/`, message: 'Imports point one way.' }];
    if (index > 1) patterns.push({ regex: '^\\.\\./index\\.ts$', message: 'Imports point one way.' });
    if (directory === 'responders')
      patterns.push({
        regex: '^(\\.\\./)+(fixed-routes|httpbin)/',
        message: 'A responder may import only static-files/ from its siblings.',
      });
    if (index > 1 && directory !== 'server' && directory !== 'platform')
      patterns.push({ regex: '^rxjs', message: 'Only server/ imports RxJS.' });
    return { files: [`src/${directory}/**`], rules: { 'no-restricted-imports': ['error', { patterns }] } };
  }),
);

const fakeTimerMessage = 'Fake timers replace this. Use platform/clock.ts.';

export default defineConfig(
  { ignores: ['dist', 'build'] },
  { linterOptions: { noInlineConfig: true }, languageOptions: { globals: globals.node } },
  js.configs.recommended,
  {
    plugins: { local: { rules: { 'no-retired-words': noRetiredWords } } },
    rules: { 'local/no-retired-words': 'error' },
  },
  { files: ['**/*.ts'], extends: [ts.configs.recommended] },
  {
    files: ['src/**'],
    extends: [ts.configs.recommendedTypeChecked, ts.configs.strict],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      'no-restricted-globals': [
        'error',
        ...['setTimeout', 'setInterval', 'setImmediate', 'queueMicrotask'].map((name) => ({
          name,
          message: fakeTimerMessage,
        })),
      ],
      'no-restricted-properties': [
        'error',
        { object: 'Date', property: 'now', message: fakeTimerMessage },
        { object: 'process', property: 'nextTick', message: fakeTimerMessage },
      ],
    },
  },
  importRules,
);
