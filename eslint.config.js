import js from '@eslint/js';
import globals from 'globals';
import ts from 'typescript-eslint';

// Which folders of src/ each folder may import. Managers reach no publisher, server or CLI code, so hooks carry none.
const client = ['base', 'tuf', 'net', 'project'];
const layers = {
  base: [],
  tuf: ['base'],
  net: ['base'],
  project: ['base', 'tuf'],
  guard: client,
  gateway: [...client, 'guard'],
  managers: [...client, 'guard', 'gateway'],
  signing: ['base', 'tuf'],
  publisher: [...client, 'guard', 'signing'],
  server: [...client, 'guard', 'signing', 'publisher'],
  testing: [...client, 'signing'],
};
const folders = [...Object.keys(layers), 'cli'];

export default ts.config(
  { ignores: ['dist', 'fixtures', '.pki'] },
  js.configs.recommended,
  { languageOptions: { globals: globals.node } },
  {
    files: ['src/**/*.ts'],
    extends: [ts.configs.recommendedTypeChecked],
    languageOptions: { parserOptions: { projectService: true } },
    rules: {
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/no-non-null-assertion': 'error',
    },
  },
  Object.entries(layers).map(([layer, allowed]) => {
    const others = folders.filter((folder) => folder !== layer && !allowed.includes(folder));
    const message = `src/${layer} may import only: ${allowed.join(', ') || 'itself'}`;
    return {
      files: [`src/${layer}/**`],
      rules: {
        'no-restricted-imports': ['error', { patterns: [{ regex: `^(\\.\\./)+(${others.join('|')})/`, message }] }],
      },
    };
  }),
);
