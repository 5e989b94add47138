// Builds dist/: the library and command line module by module, and in dist/hook/ the bundles that projects commit.
import { execFileSync } from 'node:child_process';
import { chmodSync, cpSync, existsSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { toJsonSchema } from '@valibot/to-json-schema';
import { build } from 'esbuild';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));
const { version } = JSON.parse(readFileSync('package.json', 'utf8'));
const common = { platform: 'node', target: 'node20.19', logLevel: 'warning' };
const HOOKS = {
  guard: 'src/managers/hook.ts',
  pnpm: 'src/managers/pnpm/pnpmfile.ts',
  yarn: 'src/managers/yarn/plugin.ts',
};

rmSync('dist', { recursive: true, force: true });
await build({ ...common, entryPoints: ['src/**/*.ts'], outdir: 'dist', format: 'esm' });
chmodSync('dist/cli/main.js', 0o755);

const { metafile } = await build({
  ...common,
  entryPoints: HOOKS,
  outdir: 'dist/hook',
  outExtension: { '.js': '.cjs' },
  format: 'cjs',
  bundle: true,
  minify: true,
  lineLimit: 500,
  mainFields: ['module', 'main'],
  legalComments: 'none',
  metafile: true,
  // fdir passes this to createRequire, which takes a path too.
  define: { 'import.meta.url': '__filename' },
  banner: {
    js: `// tufguard ${version}. Generated: "tufguard protect --update" renews it. Licences: see LICENSES.txt.`,
  },
  plugins: [
    {
      name: 'undici-core',
      setup: (bundler) =>
        bundler.onResolve({ filter: /^undici$/ }, () => ({ path: join(process.cwd(), 'scripts/undici-core.cjs') })),
    },
  ],
});

const php = 'src/managers/composer/php';
if (existsSync(php)) cpSync(php, 'dist/hook/composer', { recursive: true });

const bundled = new Set(
  Object.keys(metafile.inputs).flatMap((file) => /^.*node_modules\/(@[^/]+\/)?[^/]+/.exec(file)?.[0] ?? []),
);
const licences = [...bundled].sort().map((dir) => {
  const file = readdirSync(dir).find((name) => /^licen[cs]e/i.test(name));
  const text = readFileSync(join(dir, file), 'utf8').trim();
  return `== ${dir.replace(/^.*node_modules\//, '')}\n\n${text}\n`;
});
writeFileSync(
  'dist/hook/LICENSES.txt',
  ['tufguard is under the Apache License 2.0. Its hook includes:\n', ...licences].join('\n'),
);

const { configSchema } = await import('../dist/project/schema.js');
const schema = { title: 'tufguard configuration', ...toJsonSchema(configSchema, { errorMode: 'ignore' }) };
writeFileSync('dist/schema.json', `${JSON.stringify(schema, null, 2)}\n`);

if (process.argv.includes('--types')) {
  const tsc = createRequire(import.meta.url).resolve('typescript/bin/tsc');
  execFileSync(process.execPath, [tsc, '--emitDeclarationOnly', '--noCheck'], { stdio: 'inherit' });
}
