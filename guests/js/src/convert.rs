//! Values between JSON and JavaScript. Whole numbers that a float would round travel as `BigInt`.

use boa_engine::object::FunctionObjectBuilder;
use boa_engine::object::builtins::JsArray;
use boa_engine::property::PropertyDescriptor;
use boa_engine::{Context, JsBigInt, JsNativeError, JsObject, JsResult, JsString, JsValue, NativeFunction, js_string};
use runnel_sdk::{Value, replace_lone_surrogates};

/// `Number.MAX_SAFE_INTEGER`.
const MAX_SAFE_INTEGER: u128 = (1 << 53) - 1;

/// Lets `JSON.stringify` write a `BigInt` as its digits, for the script's own calls too.
pub fn install(context: &mut Context) -> JsResult<()> {
    let digits = NativeFunction::from_fn_ptr(|this, _, context| {
        let digits = this.to_string(context)?;
        call_json(js_string!("rawJSON"), digits.into(), context)
    });
    let digits = FunctionObjectBuilder::new(context.realm(), digits).build();
    let property = PropertyDescriptor::builder().value(digits).writable(true).configurable(true);
    let prototype = context.intrinsics().constructors().bigint().prototype();
    prototype.define_property_or_throw(js_string!("toJSON"), property, context).map(drop)
}

pub fn from_json(value: &Value, context: &mut Context) -> JsResult<JsValue> {
    Ok(match value {
        Value::Null => JsValue::null(),
        Value::Bool(truth) => (*truth).into(),
        Value::Number(number) => match number.as_i128() {
            Some(whole) if whole.unsigned_abs() > MAX_SAFE_INTEGER => JsBigInt::from(whole).into(),
            Some(whole) => (whole as i64).into(),
            None => number.as_f64().unwrap_or(f64::NAN).into(),
        },
        Value::String(text) => JsString::from(text.as_str()).into(),
        Value::Array(items) => {
            let items = items.iter().map(|item| from_json(item, context)).collect::<JsResult<Vec<_>>>()?;
            JsArray::from_iter(items, context).into()
        }
        Value::Object(fields) => {
            let object = JsObject::with_object_proto(context.intrinsics());
            for (name, field) in fields {
                let field = from_json(field, context)?;
                object.create_data_property_or_throw(JsString::from(name.as_str()), field, context)?;
            }
            object.into()
        }
    })
}

/// As `JSON.stringify`, with `undefined` as null and half a character as U+FFFD.
pub fn to_text(value: &JsValue, context: &mut Context) -> JsResult<String> {
    let text = call_json(js_string!("stringify"), value.clone(), context)?.as_string();
    Ok(text.map_or_else(|| "null".into(), |text| replace_lone_surrogates(&text.to_std_string_lossy()).into_owned()))
}

fn call_json(name: JsString, argument: JsValue, context: &mut Context) -> JsResult<JsValue> {
    let function = context.intrinsics().objects().json().get(name, context)?.as_callable();
    let function = function.ok_or_else(|| JsNativeError::typ().with_message("the script has replaced part of JSON"))?;
    function.call(&JsValue::undefined(), &[argument], context)
}
