//! The little that both engines must provide: typed values, rows, and all-or-nothing batches.

use super::{StoreError, Unmet};

/// A parameter or a cell. A null keeps its type, as PostgreSQL needs.
#[derive(Clone)]
pub(super) enum Value {
    Int(Option<i64>),
    Text(Option<String>),
    Blob(Option<Vec<u8>>),
}

impl Value {
    fn is_null(&self) -> bool {
        matches!(self, Self::Int(None) | Self::Text(None) | Self::Blob(None))
    }
}

pub(super) trait Encode {
    const NULL: Value;
    fn encode(&self) -> Value;
}

impl Encode for i64 {
    const NULL: Value = Value::Int(None);
    fn encode(&self) -> Value {
        Value::Int(Some(*self))
    }
}

impl Encode for bool {
    const NULL: Value = Value::Int(None);
    fn encode(&self) -> Value {
        Value::Int(Some(i64::from(*self)))
    }
}

impl Encode for str {
    const NULL: Value = Value::Text(None);
    fn encode(&self) -> Value {
        // PostgreSQL fails on NUL in text. An id that holds one must find nothing, not cause a 503.
        Value::Text(Some(self.replace('\0', "\u{fffd}")))
    }
}

impl Encode for String {
    const NULL: Value = Value::Text(None);
    fn encode(&self) -> Value {
        self.as_str().encode()
    }
}

impl Encode for [u8] {
    const NULL: Value = Value::Blob(None);
    fn encode(&self) -> Value {
        Value::Blob(Some(self.to_vec()))
    }
}

impl Encode for Vec<u8> {
    const NULL: Value = Value::Blob(None);
    fn encode(&self) -> Value {
        self.as_slice().encode()
    }
}

impl<T: Encode + ?Sized> Encode for &T {
    const NULL: Value = T::NULL;
    fn encode(&self) -> Value {
        T::encode(self)
    }
}

impl<T: Encode> Encode for Option<T> {
    const NULL: Value = T::NULL;
    fn encode(&self) -> Value {
        self.as_ref().map_or(T::NULL, T::encode)
    }
}

/// The cells of one row, consumed from the left.
pub(super) type Row = std::vec::IntoIter<Value>;

pub(super) trait Decode: Sized {
    /// How many cells this takes.
    const WIDTH: usize = 1;
    fn decode(row: &mut Row) -> Result<Self, StoreError>;
}

pub(super) fn damaged() -> StoreError {
    StoreError::Unavailable("a stored row does not have the expected form".to_owned())
}

macro_rules! decode_cell {
    ($($type:ty: $variant:ident),*) => {$(
        impl Decode for $type {
            fn decode(row: &mut Row) -> Result<Self, StoreError> {
                match row.next() {
                    Some(Value::$variant(Some(value))) => Ok(value),
                    _ => Err(damaged()),
                }
            }
        }
    )*};
}
decode_cell!(i64: Int, String: Text, Vec<u8>: Blob);

impl Decode for bool {
    fn decode(row: &mut Row) -> Result<Self, StoreError> {
        Ok(i64::decode(row)? != 0)
    }
}

/// A null, or the record of an outer join that found nothing.
impl<T: Decode> Decode for Option<T> {
    const WIDTH: usize = T::WIDTH;
    fn decode(row: &mut Row) -> Result<Self, StoreError> {
        if row.as_slice().first().is_some_and(Value::is_null) {
            row.nth(T::WIDTH - 1);
            return Ok(None);
        }
        T::decode(row).map(Some)
    }
}

impl<A: Decode, B: Decode> Decode for (A, B) {
    const WIDTH: usize = A::WIDTH + B::WIDTH;
    fn decode(row: &mut Row) -> Result<Self, StoreError> {
        Ok((A::decode(row)?, B::decode(row)?))
    }
}

/// A struct that mirrors a table.
pub(super) trait Record: Decode {
    const TABLE: &str;
    const COLUMNS: &[&str];

    /// A statement that adds this row, or does nothing if a unique column is taken.
    fn insert(&self) -> Statement;

    fn columns() -> String {
        let qualified = Self::COLUMNS.iter().map(|column| format!("{}.{column}", Self::TABLE));
        qualified.collect::<Vec<_>>().join(", ")
    }

    fn select() -> String {
        format!("SELECT {} FROM {}", Self::columns(), Self::TABLE)
    }

    fn insert_sql() -> String {
        let places: Vec<_> = (1..=Self::COLUMNS.len()).map(|n| format!("${n}")).collect();
        format!(
            "INSERT INTO {} ({}) VALUES ({})",
            Self::TABLE,
            Self::COLUMNS.join(", "),
            places.join(", ")
        )
    }
}

/// SQL that is fixed when the program is compiled, and its parameters.
pub(super) struct Statement {
    pub(super) sql: &'static str,
    pub(super) params: Vec<Value>,
    /// If set, the batch is undone with this error unless the statement changes or returns a row.
    pub(super) required: Option<Unmet>,
}

impl Statement {
    pub(super) fn or(self, unmet: Unmet) -> Self {
        Self { required: Some(unmet), ..self }
    }

    /// As many copies as it takes to put all `items` in its [list](list_after).
    pub(super) fn for_all<T: Encode>(&self, items: &[T]) -> Vec<Self> {
        let copies = items.chunks(LISTED).map(|some| {
            let list = (0..LISTED).map(|index| some.get(index).encode());
            Self { params: self.params.iter().cloned().chain(list).collect(), ..*self }
        });
        copies.collect()
    }
}

/// The length of a list in `IN (…)`. A shorter one is filled up with nulls, so that one prepared
/// statement serves.
const LISTED: usize = 50;

/// The places of a list that follows so many other parameters: `$3, $4, …` after two.
pub(super) fn list_after(others: usize) -> String {
    Vec::from_iter((1..=LISTED).map(|index| format!("${}", others + index))).join(", ")
}

/// A pattern for `LIKE … ESCAPE '!'` that finds `text` as it is, anywhere.
pub(super) fn containing(text: &str) -> String {
    format!("%{}%", text.replace('!', "!!").replace('%', "!%").replace('_', "!_"))
}

/// `sql!("… $1 …", value)` makes a [`Statement`]. `sql!(["{} …", Table::select()], value)` first
/// fills in column lists, once: that part is a `static`, so it cannot capture a caller's input.
macro_rules! sql {
    ([$($format:tt)+] $(, $param:expr)* $(,)?) => {{
        static SQL: std::sync::LazyLock<String> = std::sync::LazyLock::new(|| format!($($format)+));
        $crate::store::sql::sql!(@ SQL.as_str() $(, $param)*)
    }};
    (@ $sql:expr $(, $param:expr)*) => {
        $crate::store::sql::Statement {
            sql: $sql,
            params: vec![$($crate::store::sql::Encode::encode(&$param)),*],
            required: None,
        }
    };
    ($sql:literal $(, $param:expr)* $(,)?) => { $crate::store::sql::sql!(@ $sql $(, $param)*) };
}

/// Declares a [`Record`]. Its first column must be one that is never null.
macro_rules! record {
    ($(#[$doc:meta])* $name:ident in $table:literal { $($(#[$field_doc:meta])* $field:ident: $type:ty,)* }) => {
        $(#[$doc])*
        #[derive(Clone, PartialEq)]
        pub(crate) struct $name {
            $($(#[$field_doc])* pub(crate) $field: $type,)*
        }

        impl $crate::store::sql::Decode for $name {
            const WIDTH: usize = <Self as $crate::store::sql::Record>::COLUMNS.len();
            fn decode(row: &mut $crate::store::sql::Row) -> Result<Self, $crate::store::StoreError> {
                Ok(Self { $($field: $crate::store::sql::Decode::decode(row)?,)* })
            }
        }

        impl $crate::store::sql::Record for $name {
            const TABLE: &str = $table;
            const COLUMNS: &[&str] = &[$(stringify!($field)),*];
            fn insert(&self) -> $crate::store::sql::Statement {
                $crate::store::sql::sql!(
                    ["{} ON CONFLICT DO NOTHING", <$name as $crate::store::sql::Record>::insert_sql()]
                    $(, self.$field)*
                )
            }
        }
    };
}

/// Declares an enum that is stored as one of a few words.
macro_rules! words {
    ($(#[$doc:meta])* $name:ident { $($(#[$variant_doc:meta])* $variant:ident = $word:literal,)* }) => {
        $(#[$doc])*
        #[derive(Clone, Copy, PartialEq, Eq)]
        pub(crate) enum $name {
            $($(#[$variant_doc])* $variant,)*
        }

        impl $name {
            pub(crate) fn as_str(self) -> &'static str {
                match self {
                    $(Self::$variant => $word,)*
                }
            }

            pub(crate) fn parse(word: &str) -> Option<Self> {
                [$(Self::$variant),*].into_iter().find(|it| it.as_str().eq_ignore_ascii_case(word.trim()))
            }
        }

        impl $crate::store::sql::Encode for $name {
            const NULL: $crate::store::sql::Value = $crate::store::sql::Value::Text(None);
            fn encode(&self) -> $crate::store::sql::Value {
                self.as_str().encode()
            }
        }

        impl $crate::store::sql::Decode for $name {
            fn decode(row: &mut $crate::store::sql::Row) -> Result<Self, $crate::store::StoreError> {
                Self::parse(&String::decode(row)?).ok_or_else($crate::store::sql::damaged)
            }
        }
    };
}

pub(super) use {record, sql, words};
