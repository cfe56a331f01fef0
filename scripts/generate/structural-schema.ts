import * as z from "zod";

type Schema = z.core.JSONSchema.JSONSchema;

/** Keywords to add, by path, such as `spec.sets[].name`. */
export type Additions = Record<string, object>;

/** Turns a zod schema into the subset of OpenAPI that Kubernetes calls structural. */
export function structuralSchema(schema: z.ZodType, additions: Additions): object {
  const unused = new Set(Object.keys(additions));

  function convert(
    node: Schema | boolean | Schema[] | undefined,
    path: string,
  ): object | undefined {
    if (typeof node !== "object" || Array.isArray(node)) return undefined;
    unused.delete(path);
    const { properties, items, additionalProperties } = node;
    const below = Object.entries(properties ?? {}).map(([name, child]) => [
      name,
      convert(child, path ? `${path}.${name}` : name),
    ]);
    return {
      ...keywordsOf(node),
      properties: properties && Object.fromEntries(below),
      items: convert(items as Schema | undefined, `${path}[]`),
      additionalProperties: convert(additionalProperties, `${path}{}`),
      ...additions[path],
    };
  }

  const result = convert(z.toJSONSchema(schema, { io: "output" }), "");
  if (!result || unused.size > 0) throw new Error(`no such field: ${[...unused].join(", ")}`);
  return result;
}

function keywordsOf(node: Schema): object {
  const { type, description, maxLength, minItems, maxItems, format, properties } = node;
  const hasDefault = (child: unknown) =>
    typeof child === "object" && child !== null && "default" in child;
  const required = node.required?.filter((name) => !hasDefault(properties?.[name]));
  const isTime = format === "date-time";
  return {
    description,
    type,
    format: isTime ? format : undefined,
    pattern: isTime ? undefined : node.pattern,
    allOf: node.allOf?.map(({ pattern }) => ({ pattern })),
    enum: node.const === undefined ? node.enum : [node.const],
    default: node.default,
    maxLength,
    minItems,
    maxItems,
    required: required?.length ? required : undefined,
  };
}
