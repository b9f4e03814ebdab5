// Finds what one module's source imports, without running it.
import * as nodeModule from 'node:module';
import { type AnyNode, parse } from 'acorn';
import type { Kind } from './code.js';

export interface Span {
  start: number;
  end: number;
}

/** The span is that of the specifier. */
export interface Reference extends Span {
  how: 'import' | 'require';
  specifier: string;
  /** An import statement, without which the module cannot load. */
  isStatic: boolean;
}

export interface Scan {
  references: Reference[];
  /** The arguments of import() that are known only at run time. */
  computedImports: Span[];
  /** The first place at which it may reach a file that no reference names. */
  looseAt: number | undefined;
  /** Where a statement can be put before all others, without ending strict mode. */
  prologueEnd: number;
}

export const linkName = ({ how, specifier }: Reference): string => `${how} ${specifier}`;

const isNode = (value: unknown): value is AnyNode => typeof (value as AnyNode | null)?.type === 'string';
const isNamed = (node: AnyNode | null | undefined, name: string): boolean =>
  node?.type === 'Identifier' && node.name === name;

function textOf(node: AnyNode | undefined): string | undefined {
  if (node?.type === 'Literal' && typeof node.value === 'string') return node.value;
  if (node?.type !== 'TemplateLiteral' || node.expressions.length > 0) return undefined;
  return node.quasis[0]?.value.cooked ?? undefined;
}

/** createRequire(import.meta.url) */
function makesRequire(node: AnyNode | null | undefined): boolean {
  if (node?.type !== 'CallExpression') return false;
  const { callee, arguments: args } = node;
  const name = callee.type === 'MemberExpression' ? callee.property : callee;
  const isOwnPlace = args[0]?.type === 'MemberExpression' && args[0].object.type === 'MetaProperty';
  return isNamed(name, 'createRequire') && isOwnPlace;
}

/** Every change keeps each character's place. */
function asJavaScript(source: string, kind: Kind): string {
  // Node 20 still takes the old keyword for import attributes, and the parser does not.
  const text = source.replace(/(?<=['"] *)assert(?=\s*\{\s*type\b)/g, 'with  ');
  if (kind !== 'mts' && kind !== 'cts') return text;
  const { stripTypeScriptTypes } = nodeModule as { stripTypeScriptTypes?: (source: string) => string };
  if (!stripTypeScriptTypes) throw new SyntaxError('this version of Node does not run TypeScript');
  return stripTypeScriptTypes(text);
}

/** Throws a SyntaxError. */
export function scan(source: string, kind: Kind): Scan {
  const found: Scan = { references: [], computedImports: [], looseAt: undefined, prologueEnd: 0 };
  if (kind === 'json') return found;
  const isModule = kind === 'mjs' || kind === 'mts';
  const program = parse(asJavaScript(source, kind), {
    ecmaVersion: 'latest',
    sourceType: isModule ? 'module' : 'commonjs',
  });
  const requires = new Set(isModule ? [] : ['require']);
  const loose = ({ start }: Span): void => {
    found.looseAt = Math.min(start, found.looseAt ?? start);
  };
  const refer = (how: Reference['how'], node: AnyNode | undefined, isStatic = false): boolean => {
    const specifier = textOf(node);
    if (!node || specifier === undefined) return false;
    found.references.push({ how, specifier, isStatic, start: node.start, end: node.end });
    return true;
  };

  // A stack, because generated code can nest deeper than calls may. `isShadowed`: a bundle's own `require` is in scope.
  const stack: [node: AnyNode, isShadowed: boolean][] = [[program, false]];
  for (const statement of program.body) {
    for (const { id, init } of statement.type === 'VariableDeclaration' ? statement.declarations : [])
      if (id.type === 'Identifier' && makesRequire(init)) requires.add(id.name);
  }
  for (let next = stack.pop(); next; next = stack.pop()) {
    const [node, wasShadowed] = next;
    const isShadowed =
      wasShadowed || ('params' in node && node.params.some((parameter) => isNamed(parameter, 'require')));
    const isRequire = (callee: AnyNode): boolean =>
      makesRequire(callee) || (!isShadowed && callee.type === 'Identifier' && requires.has(callee.name));
    let children: unknown[] = Object.values(node).flat();
    switch (node.type) {
      case 'ImportDeclaration':
      case 'ExportAllDeclaration':
      case 'ExportNamedDeclaration':
        if (node.source && refer('import', node.source, true)) children = [];
        break;
      case 'ImportExpression':
        if (refer('import', node.source)) break;
        found.computedImports.push({ start: node.source.start, end: node.source.end });
        loose(node);
        break;
      case 'CallExpression':
        if (isRequire(node.callee) && refer('require', node.arguments[0])) children = [];
        break;
      case 'VariableDeclarator':
        if (isRequire(node.id) && makesRequire(node.init)) children = [];
        break;
      case 'UnaryExpression':
        if (node.operator === 'typeof' && node.argument.type === 'Identifier') children = [];
        break;
      case 'MemberExpression':
        if (node.computed) break;
        children = isRequire(node.object) && isNamed(node.property, 'main') ? [] : [node.object];
        break;
      case 'Property':
      case 'MethodDefinition':
        if (!node.computed) children = [node.value];
        break;
      case 'MetaProperty':
        if (node.meta.name === 'import') loose(node);
        break;
      case 'Identifier':
        if (isRequire(node) || (!isModule && ['__dirname', '__filename'].includes(node.name))) loose(node);
        break;
    }
    for (const child of children) if (isNode(child)) stack.push([child, isShadowed]);
  }
  found.references.sort((a, b) => a.start - b.start);
  const first = program.body.find((statement) => !('directive' in statement));
  found.prologueEnd = first?.start ?? 0;
  return found;
}
