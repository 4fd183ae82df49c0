// Argument parsing and help text for `http-sparring audit`.
import { parseArgs } from 'node:util';
import { SCENARIO_GROUPS } from '../../audit/catalog.ts';
import { type AuditSettings, checkAuditOptions } from '../../audit/options.ts';
import { suggestSpelling } from '../../model/spelling.ts';
import { redactArguments } from '../../model/redaction.ts';
import { getErrorMessage, formatValue } from '../../model/values.ts';
import { formatShellCommand } from '../reporting/output.ts';
import { parseDurationFlag, UsageError } from '../usage.ts';

const AUDIT_FLAGS = {
  deadline: { type: 'string' },
  only: { type: 'string' },
  skip: { type: 'string' },
  json: { type: 'boolean' },
  help: { type: 'boolean', short: 'h' },
} as const;

const EXAMPLE_COMMAND = 'http-sparring audit -- curl -sSfL --max-time 2 {url}';

/** A parsed `audit` command line. */
interface AuditInvocation {
  readonly command: readonly string[];
  readonly settings: AuditSettings;
  readonly isJsonOutput: boolean;
  /** Returns the command line that reruns only `scenario`. */
  readonly formatRerunCommand: (scenario: string) => string;
}

/** Parses the arguments that follow `audit`. Throws a `UsageError` if they are invalid. */
export function parseAuditArguments(args: readonly string[]): AuditInvocation | 'help' {
  const separatorIndex = args.includes('--') ? args.indexOf('--') : args.length;
  const flags = parseAuditFlags(args.slice(0, separatorIndex));
  if (flags.has('help')) return 'help';
  const command = args.slice(separatorIndex + 1);
  if (!command[0]) throw new UsageError(`Give the command to audit after --, as in: ${EXAMPLE_COMMAND}`);
  if (!command.some((argument) => argument.includes('{url}'))) {
    throw new UsageError(`The command needs {url} where the URL goes, as in: ${EXAMPLE_COMMAND}`);
  }
  const getNameList = (flag: string): string[] | undefined =>
    flags.get(flag)?.flatMap((list) => list.split(/[\s,]+/).filter(Boolean));
  const deadlinesMs = flags.get('deadline')?.map((text) => parseDurationFlag('--deadline', text));
  const deadlineArguments =
    flags
      .get('deadline')
      ?.slice(-1)
      .flatMap((text) => ['--deadline', text]) ?? [];
  const formatRerunCommand = (scenario: string): string =>
    formatShellCommand([
      'npx',
      'http-sparring',
      'audit',
      '--only',
      scenario,
      ...deadlineArguments,
      '--',
      ...redactArguments(command),
    ]);
  try {
    const settings = checkAuditOptions(
      { deadline: deadlinesMs?.at(-1), only: getNameList('only'), skip: getNameList('skip') },
      '--',
    );
    return { command, settings, isJsonOutput: flags.has('json'), formatRerunCommand };
  } catch (error) {
    throw new UsageError(getErrorMessage(error));
  }
}

/** Returns the values of each flag in `args`, by flag name. A boolean flag has the value `''`. */
function parseAuditFlags(args: string[]): Map<string, string[]> {
  const flags = new Map<string, string[]>();
  for (const token of parseArgs({ args, options: AUDIT_FLAGS, strict: false, tokens: true }).tokens) {
    if (token.kind !== 'option') {
      throw new UsageError(
        `Put -- before ${formatValue(args[token.index])} if it is the command, as in: ${EXAMPLE_COMMAND}`,
      );
    }
    const { name, rawName, value } = token;
    if (!Object.hasOwn(AUDIT_FLAGS, name)) {
      const suggestion = suggestSpelling(name, Object.keys(AUDIT_FLAGS));
      const hint = suggestion ? `Did you mean --${suggestion}?` : 'See http-sparring audit --help.';
      throw new UsageError(`Unknown flag ${formatValue(rawName)}. ${hint}`);
    }
    const takesValue = AUDIT_FLAGS[name as keyof typeof AUDIT_FLAGS].type === 'string';
    if (takesValue && (!value || value.startsWith('--'))) throw new UsageError(`${rawName} needs a value.`);
    if (!takesValue && value !== undefined) throw new UsageError(`${rawName} takes no value.`);
    flags.set(name, [...(flags.get(name) ?? []), value ?? '']);
  }
  return flags;
}

/** Returns the text of `audit --help`. */
export function formatAuditHelp(): string {
  const groups = [...SCENARIO_GROUPS].map(([group, scenarios]) => {
    const names = scenarios.map(({ name }) => name).join(', ');
    const lines = names.match(/\S.{0,62}(?= |$)/g) ?? [];
    return `  ${group.padEnd(14)}${lines.join(`\n${' '.repeat(16)}`)}`;
  });
  return `Usage: http-sparring audit [flags] -- COMMAND...

Tests an HTTP client against unusual, broken and stalled replies. The command
must print the body and nothing else, and exit with 0 only if it succeeded.

  ${EXAMPLE_COMMAND}

In the command:
  {url}            the URL to request
  {method}         GET, or POST where a scenario needs one
  {ca}             the CA certificate file to trust, for a program that
                   ignores SSL_CERT_FILE, NODE_EXTRA_CA_CERTS and so on

Flags:
  --deadline TIME  how long the command may take once it has connected (5s)
  --only NAMES     the scenarios or groups to run, comma-separated
  --skip NAMES     the scenarios or groups to skip
  --json           print the report as JSON
  -h, --help       print this help

The exit code is 1 if any scenario fails or every scenario is skipped, and 2
if the command line is wrong or the command cannot be started.

Groups and their scenarios:
${groups.join('\n')}
`;
}
