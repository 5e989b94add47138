import js from '@eslint/js';
import globals from 'globals';
import ts from 'typescript-eslint';
import { noCycles } from './scripts/no-cycles.js';

// Which folders of src/ each folder may import. Managers reach no publisher, server or CLI code, so hooks carry none.
const client = ['base', 'tuf', 'net', 'project', 'lockfiles'];
const layers = {
  base: [],
  tuf: ['base'],
  net: ['base'],
  project: ['base', 'tuf'],
  lockfiles: ['base', 'tuf', 'project'],
  guard: client,
  install: [...client, 'guard'],
  managers: [...client, 'guard', 'install'],
  tasks: [...client, 'guard', 'install', 'managers'],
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
    plugins: { local: { rules: { 'no-cycles': noCycles } } },
    rules: {
      'local/no-cycles': 'error',
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/no-non-null-assertion': 'error',
    },
  },
  Object.entries(layers)
    .map(([layer, allowed]) => {
      // The publisher has a signing/ of its own, so a pattern must know how deep its file lies.
      const others = folders.filter((folder) => folder !== layer && !allowed.includes(folder));
      const message = `src/${layer} may import only: ${allowed.join(', ') || 'itself'}`;
      return [1, 2, 3, 4].map((depth) => {
        const patterns = [{ regex: `^(\\.\\./){${depth}}(${others.join('|')})/`, message }];
        if (layer === 'managers')
          patterns.push({ regex: '^\\.\\./[a-z]', message: 'A manager imports no other manager.' });
        if (layer === 'lockfiles') patterns.push({ regex: 'child_process', message: 'A reader starts no process.' });
        return {
          files: [`src/${layer}/${'*/'.repeat(depth - 1)}*.ts`],
          rules: { 'no-restricted-imports': ['error', { patterns }] },
        };
      });
    })
    .flat(),
);
