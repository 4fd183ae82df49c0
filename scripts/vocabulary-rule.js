// An ESLint rule that rejects retired words in declared identifiers and in file names.
import { basename } from 'node:path';

/** Each row has the forms of a retired word, and the standard terms that replace it. */
const RETIRED_WORDS = [
  ['ability abilities', 'capability'],
  ['arrivals', 'request drain'],
  ['ask asks asked asking', 'call, query or request'],
  ['audience', 'listener'],
  ['checklist', 'verification state'],
  ['detour detours', 'redirect or deferred reply'],
  ['doubt doubtful', 'the exact condition, such as needsRetry'],
  ['errand errands', 'pending operation'],
  ['eventually', 'waitUntil'],
  ['exactness', 'specificity'],
  ['fate', 'outcome'],
  ['folder folders', 'directory'],
  ['guide guides', 'hooks'],
  ['hear hears heard', 'receive or observe'],
  ['judge judges judged', 'check, evaluate or monitor'],
  ['largest longest most', 'max, with a unit'],
  ['least shortest smallest', 'min, with a unit'],
  ['lend lent', 'share'],
  ['misuse', 'validation or argument error'],
  ['neighbour neighbours', 'the role, such as interceptor'],
  ['obey', 'handle or apply'],
  ['obstacle obstacles', 'blocker'],
  ['overdue', 'timed out'],
  ['patience', 'timeout'],
  ['piece pieces', 'chunk'],
  ['place places', 'index, slot or location'],
  ['refusal refusals', 'rejection or error'],
  ['room', 'capacity, remaining or buffer'],
  ['show shows shown', 'format'],
  ['sight sighting sightings', 'snapshot or observed request'],
  ['skipper', 'virtual time provider'],
  ['standing', 'status'],
  ['story', 'trace'],
  ['stranger strangers', 'external peer'],
  ['strike strikes struck unstruck', 'inject or injection'],
  ['tally', 'counter'],
  ['tell tells told', 'emit, notify or report'],
  ['turn turns', 'iteration'],
  ['unended', 'open'],
  ['want wants wanted', 'expected'],
  ['whereabouts', 'address or info'],
];

const REPLACEMENTS = new Map(
  RETIRED_WORDS.flatMap(([forms, replacement]) => forms.split(' ').map((word) => [word, replacement])),
);

/**
 * Class and interface members. Scope analysis finds all other declarations. The keys of object literals are not checked,
 * because they are often another library's options.
 */
const MEMBER_KEYS =
  ':matches(PropertyDefinition, MethodDefinition, TSPropertySignature, TSMethodSignature, ' +
  'TSAbstractPropertyDefinition, TSAbstractMethodDefinition)' +
  '[computed=false] > :matches(Identifier, PrivateIdentifier).key';

/** Splits a camelCase, PascalCase, UPPER_SNAKE_CASE or kebab-case name into lower-case words. */
function splitWords(name) {
  return (name.match(/[A-Z]+(?![a-z])|[A-Z]?[a-z]+/g) ?? []).map((word) => word.toLowerCase());
}

export const noRetiredWords = {
  meta: {
    type: 'suggestion',
    schema: [],
    messages: {
      retiredWord: '"{{name}}" contains the retired word "{{word}}". Use {{replacement}}.',
      retiredSuffix: '"{{name}}" ends in "{{word}}". Name it with a verb and a noun, such as getStatus.',
    },
  },
  create(context) {
    function checkName(node, name) {
      const words = splitWords(name);
      const word = words.find((candidate) => REPLACEMENTS.has(candidate));
      const suffix = /[a-z](Of|In|For)$/.exec(name)?.[1];
      if (word)
        context.report({
          node,
          messageId: 'retiredWord',
          data: { name, word, replacement: REPLACEMENTS.get(word) },
        });
      else if (suffix) context.report({ node, messageId: 'retiredSuffix', data: { name, word: suffix } });
    }

    return {
      [MEMBER_KEYS]: (node) => checkName(node, node.name),
      Program(program) {
        checkName(program, basename(context.filename));
        const definitions = context.sourceCode.scopeManager.scopes.flatMap(({ variables }) =>
          variables.flatMap(({ defs }) => defs),
        );
        // An import has the name that its module chose. A class is defined twice: outside and inside its body.
        const names = definitions.filter(({ type }) => type !== 'ImportBinding').map(({ name }) => name);
        for (const node of new Set(names)) checkName(node, node.name);
      },
    };
  },
};
