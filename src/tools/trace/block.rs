//! Block traces: CSV in which each row is a request for a range of a disk.

use rustc_hash::FxHashMap;

use super::format::{LONGEST_RUN, Reference};
use super::table::{bare, cells, delimiter_of};
use super::word::{decimal, hex, is_one_of, mark, number, quoted, unprefixed};

const SECTOR_BYTES: u64 = 512;
/// A page's number has its device above this many bits.
const DEVICE_SHIFT: u32 = 48;

/// Names of columns, with case and punctuation left out.
const START_SECTORS: &[&str] = &["lbn", "lba", "sector", "startsector", "startlba"];
const START_BYTES: &[&str] = &["offset", "byteoffset", "offsetbytes", "iooffset"];
const SIZE_SECTORS: &[&str] = &["sectors", "nrsector", "nrsectors", "numsectors", "sizesectors"];
const SIZE_BYTES: &[&str] = &["bytes", "sizebytes", "nbytes"];
/// These are taken for bytes too, unless the rows speak against it.
const SIZES: &[&str] = &["size", "iosize", "length", "len", "requestsize", "reqsize"];
const OPERATIONS: &[&str] =
    &["op", "opcode", "operation", "type", "iotype", "optype", "rw", "rwbs", "readwrite", "cmd"];
const DEVICES: &[&str] = &[
    "hostname",
    "disk",
    "disknumber",
    "diskid",
    "dev",
    "device",
    "deviceid",
    "asu",
    "lun",
    "volume",
    "volumeid",
];

/// The collections that are published without a header, and the header that each would have.
const HEADERLESS: [(&str, &str); 4] = [
    ("MSR Cambridge", "Timestamp,Hostname,DiskNumber,Type,Offset,Size,ResponseTime"),
    ("SPC", "ASU,LBA,Size,Opcode,Timestamp"),
    ("Alibaba", "device_id,opcode,offset,length,timestamp"),
    ("CloudPhysics", "version,time,op,size,lbn"),
];

/// A column of numbers, and the bytes that 1 stands for there.
#[derive(Clone, Copy)]
struct Quantity {
    column: usize,
    unit: u64,
}

pub struct BlockTable {
    delimiter: Option<u8>,
    names: Vec<Vec<u8>>,
    start: Quantity,
    size: Quantity,
    operation: Option<usize>,
    device_columns: Vec<usize>,
    /// Each device's number, by its cells.
    devices: FxHashMap<Vec<u8>, u64>,
    /// The collection whose columns were assumed, if there is no header.
    pub collection: Option<&'static str>,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Operation {
    Read,
    Write,
    /// It moves no data.
    Other,
}

fn operation(word: &[u8]) -> Option<Operation> {
    match (mark(word), hex(word)) {
        (Some(write), _) => Some(if write { Operation::Write } else { Operation::Read }),
        // SCSI's READ and WRITE in their four lengths, and WRITE AND VERIFY.
        (_, Some(0x08 | 0x28 | 0xa8 | 0x88)) => Some(Operation::Read),
        (_, Some(0x0a | 0x2a | 0xaa | 0x8a | 0x2e | 0xae | 0x8e)) => Some(Operation::Write),
        // SYNCHRONIZE CACHE.
        (_, Some(0x35 | 0x91)) => Some(Operation::Other),
        _ if is_one_of(word, &["rs", "ra", "rm"]) => Some(Operation::Read),
        _ if is_one_of(word, &["ws", "wm", "wsm"]) => Some(Operation::Write),
        _ => is_one_of(word, &["flush", "discard", "trim"]).then_some(Operation::Other),
    }
}

impl BlockTable {
    /// Takes `header` as one, if it names a start and a size. `column` is the user's name for the start.
    pub fn with_header(header: &[u8], column: Option<&str>) -> Option<Self> {
        let delimiter = delimiter_of(header);
        let names: Vec<Vec<u8>> = cells(header, delimiter).map(<[u8]>::to_vec).collect();
        let keys: Vec<Vec<u8>> = names.iter().map(|name| bare(name)).collect();
        let find = |known: &[&str]| keys.iter().position(|key| is_one_of(key, known));
        // A remark, as in `size (sectors)`, says more than the name.
        let quantity = |column: usize, in_sectors: &[&str]| {
            let name = String::from_utf8_lossy(&names[column]).to_lowercase();
            let sectors = name.contains("sector") || is_one_of(&keys[column], in_sectors);
            Quantity { column, unit: if sectors { SECTOR_BYTES } else { 1 } }
        };
        let start = match column {
            Some(name) => find(&[&String::from_utf8_lossy(&bare(name.as_bytes()))])?,
            None => find(START_SECTORS).or(find(START_BYTES))?,
        };
        let size = [SIZE_BYTES, SIZE_SECTORS, SIZES].into_iter().find_map(find)?;
        Some(Self {
            delimiter,
            start: quantity(start, START_SECTORS),
            size: quantity(size, SIZE_SECTORS),
            operation: find(OPERATIONS),
            device_columns: (0..keys.len()).filter(|at| is_one_of(&keys[*at], DEVICES)).collect(),
            devices: FxHashMap::default(),
            collection: None,
            names,
        })
    }

    /// The collection that most of these rows fit. A broken row is then reported as such.
    pub fn without_header(rows: &[&[u8]]) -> Option<Self> {
        let delimiter = delimiter_of(rows.first()?);
        HEADERLESS.into_iter().find_map(|(name, header)| {
            let table = Self::with_header(header.as_bytes(), None)?;
            let table = Self { delimiter, collection: Some(name), ..table };
            let fits = |row: &&&[u8]| {
                let row: Vec<&[u8]> = cells(row, delimiter).collect();
                row.len() == table.names.len()
                    && table
                        .request(&row)
                        .is_ok_and(|(_, size, _)| size > 0 && size % SECTOR_BYTES == 0)
            };
            (rows.iter().filter(fits).count() * 2 > rows.len()).then_some(table)
        })
    }

    /// Whether sizes that have no unit, beside a start in sectors, are mostly not whole sectors as bytes.
    pub fn may_have_sizes_in_sectors(&self, rows: &[&[u8]]) -> bool {
        let name = &self.names[self.size.column];
        let has_unit =
            self.size.unit != 1 || name.to_ascii_lowercase().windows(4).any(|it| it == b"byte");
        let size = |row: &&[u8]| cells(row, self.delimiter).nth(self.size.column).and_then(decimal);
        let odd = rows.iter().filter_map(size).filter(|size| size % SECTOR_BYTES != 0).count();
        self.start.unit == SECTOR_BYTES && !has_unit && odd * 2 > rows.len()
    }

    pub fn describe(&self) -> String {
        let column = |Quantity { column, unit }: Quantity| {
            let unit = if unit == 1 { "bytes" } else { "512-byte sectors" };
            format!("{} in {unit}", quoted(&self.names[column]))
        };
        format!(
            "a block trace{}, with {} and {}{}",
            self.collection.map_or(String::new(), |name| format!(" in {name}'s columns")),
            column(self.start),
            column(self.size),
            if self.operation.is_none() { ", all reads" } else { "" },
        )
    }

    /// A row's first byte, its size in bytes, and what it does.
    fn request(&self, row: &[&[u8]]) -> Result<(u64, u64, Operation), String> {
        let cell = |column: usize| row.get(column).copied().unwrap_or_default();
        let bytes = |Quantity { column, unit }: Quantity| {
            let word = cell(column);
            let count = decimal(word).or(unprefixed(word).and_then(|digits| number(digits, 16)));
            count.and_then(|count| count.checked_mul(unit)).ok_or_else(|| {
                let (word, name) = (quoted(word), quoted(&self.names[column]));
                format!("{word} in the column {name} is not a whole number, like 4096")
            })
        };
        let operation = self.operation.map(cell).map_or(Ok(Operation::Read), |word| {
            operation(word).ok_or_else(|| {
                let fix = "use Read or Write, or SCSI's codes in hex, like 28 and 2a";
                format!("{} is neither a read nor a write; {fix}", quoted(word))
            })
        })?;
        Ok((bytes(self.start)?, bytes(self.size)?, operation))
    }

    /// Gives `emit` each page that a row's request touches.
    pub fn parse(
        &mut self,
        line: &[u8],
        page_size: u64,
        emit: &mut impl FnMut(Reference),
    ) -> Result<(), String> {
        let row: Vec<&[u8]> = cells(line, self.delimiter).collect();
        if row.iter().skip(self.names.len()).any(|cell| !cell.is_empty()) {
            let width = self.names.len();
            return Err(format!(
                "the row has more than {width} cells; drop any thousands separators"
            ));
        }
        let (start, size, operation) = self.request(&row)?;
        if size == 0 || operation == Operation::Other {
            return Ok(());
        }
        let (first, last) = (start / page_size, start.saturating_add(size - 1) / page_size);
        let cells = self.device_columns.iter().filter_map(|column| row.get(*column));
        let name =
            cells.flat_map(|cell| cell.iter().chain(b",")).map(u8::to_ascii_lowercase).collect();
        let next = self.devices.len() as u64;
        let device = *self.devices.entry(name).or_insert(next);
        if last - first >= LONGEST_RUN
            || last >> DEVICE_SHIFT != 0
            || device >> (64 - DEVICE_SHIFT) != 0
        {
            return Err(format!(
                "a request is at most {LONGEST_RUN} pages, within 2^{DEVICE_SHIFT} pages of one of \
                 65,536 devices; check the columns' units and --page-size"
            ));
        }
        let write = operation == Operation::Write;
        (first..=last)
            .for_each(|page| emit(Reference { page: device << DEVICE_SHIFT | page, write }));
        Ok(())
    }
}
