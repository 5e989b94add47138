// Builds dist/: the library module by module, the command line as a bundle, and the hooks that projects commit.
import { execFileSync } from 'node:child_process';
import { createHash } from 'node:crypto';
import { chmodSync, cpSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { toJsonSchema } from '@valibot/to-json-schema';
import { build } from 'esbuild';
import { globSync } from 'tinyglobby';

process.chdir(fileURLToPath(new URL('..', import.meta.url)));
const { version } = JSON.parse(readFileSync('package.json', 'utf8'));
// Receipts of verdicts hold only for the code that reached them.
const source = createHash('sha256');
for (const file of globSync('src/{base,tuf,project,lockfiles,guard}/**/*.ts').sort())
  source.update(readFileSync(file, 'utf8').replaceAll('\r', ''));
const define = { TUFGUARD_BUILD: JSON.stringify(`${version} ${source.digest('hex')}`) };
const common = { platform: 'node', target: 'node20.19', logLevel: 'warning', define };
const HOOKS = {
  guard: 'src/tasks/guard-bundle.ts',
  pnpm: 'src/managers/pnpm/hook.ts',
  yarn: 'src/managers/yarn/hook.ts',
  'yarn-classic': 'src/managers/yarn-classic/hook.ts',
};

const replacing = (filter, file) => ({
  name: file,
  setup: (bundler) => bundler.onResolve({ filter }, () => ({ path: join(process.cwd(), file) })),
});

const bundling = {
  ...common,
  bundle: true,
  minify: true,
  lineLimit: 500,
  mainFields: ['module', 'main'],
  legalComments: 'none',
  metafile: true,
  plugins: [
    replacing(/^undici$/, 'scripts/undici-core.cjs'),
    // undici has its parser twice, and one serves every processor. It needs fetch's bodies only to send a FormData.
    replacing(/\/llhttp_simd-wasm\.js$/, 'node_modules/undici/lib/llhttp/llhttp-wasm.js'),
    replacing(/\/web\/fetch\/body\.js$/, 'scripts/undici-core.cjs'),
  ],
};

/** Builds a bundle, and puts beside it the licences of the packages that it includes. */
async function bundle(options) {
  const { metafile } = await build({ ...bundling, ...options });
  const included = Object.keys(metafile.inputs).flatMap(
    (file) => /^.*node_modules\/(@[^/]+\/)?[^/]+/.exec(file)?.[0] ?? [],
  );
  const licences = [...new Set(included)].sort().map((dir) => {
    const file = readdirSync(dir).find((name) => /^licen[cs]e/i.test(name));
    const text = file
      ? readFileSync(join(dir, file), 'utf8').trim()
      : JSON.parse(readFileSync(join(dir, 'package.json'), 'utf8')).license;
    return `== ${dir.replace(/^.*node_modules\//, '')}\n\n${text}\n`;
  });
  const heading = 'tufguard is under the Apache License 2.0. This folder includes:\n';
  writeFileSync(join(options.outdir, 'LICENSES.txt'), [heading, ...licences].join('\n'));
}

rmSync('dist', { recursive: true, force: true });
await build({
  ...common,
  entryPoints: globSync('src/**/*.ts', { ignore: ['src/cli/**'] }),
  outdir: 'dist',
  format: 'esm',
});

// Node takes longer to load hundreds of modules than most commands take to run.
await bundle({
  entryPoints: ['src/cli/program.ts'],
  outdir: 'dist/cli',
  outExtension: { '.js': '.mjs' },
  format: 'esm',
  splitting: true,
  external: ['pg'],
  banner: { js: "const require = process.getBuiltinModule('node:module').createRequire(import.meta.url);" },
});
// Node's loader for ES modules alone would add a tenth to a warm install.
await build({
  ...bundling,
  entryPoints: ['src/cli/main.ts'],
  outdir: 'dist/cli',
  format: 'cjs',
  plugins: [
    {
      name: 'program',
      setup: (bundler) =>
        bundler.onResolve({ filter: /^\.\/program\.js$/ }, () => ({ path: './program.mjs', external: true })),
    },
  ],
});
writeFileSync('dist/cli/package.json', '{ "type": "commonjs" }\n');
chmodSync('dist/cli/main.js', 0o755);

// A hook loads Sigstore's verifier from a file of its own, which only projects with a provenance rule commit.
const asHook = {
  outExtension: { '.js': '.cjs' },
  format: 'cjs',
  supported: { 'dynamic-import': false },
  banner: { js: '/* eslint-disable */' },
};
await bundle({ ...asHook, entryPoints: ['src/guard/npm/provenance/sigstore.ts'], outdir: 'dist/hook/provenance' });
const verifierDigest = createHash('sha256').update(readFileSync('dist/hook/provenance/sigstore.cjs')).digest('hex');
const loadInHook = replacing(/^\.\/load-sigstore\.js$/, 'src/guard/npm/provenance/load-in-hook.ts');

await bundle({
  ...asHook,
  entryPoints: HOOKS,
  plugins: [...bundling.plugins, loadInHook],
  outdir: 'dist/hook',
  // fdir passes this to createRequire, which takes a path too.
  define: { ...define, 'import.meta.url': '__filename', SIGSTORE_DIGEST: JSON.stringify(verifierDigest) },
  banner: {
    js: `/* eslint-disable */ // tufguard ${version}. Generated: "tufguard protect --update" renews it. Licences: see LICENSES.txt.`,
  },
});
cpSync('src/managers/composer/php', 'dist/hook/composer', { recursive: true });

const { configSchema } = await import('../dist/project/schema.js');
const schema = { title: 'tufguard configuration', ...toJsonSchema(configSchema, { errorMode: 'ignore' }) };
writeFileSync('dist/schema.json', `${JSON.stringify(schema, null, 2)}\n`);

if (process.argv.includes('--types')) {
  const tsc = createRequire(import.meta.url).resolve('typescript/bin/tsc');
  execFileSync(process.execPath, [tsc, '--emitDeclarationOnly', '--noCheck'], { stdio: 'inherit' });
}
