//! The reader, on every form of trace and on damaged copies of them.

use std::io::Write;

use super::*;
use crate::record::{self, Recorder};

const HINTS: Hints<'_> = Hints { format: None, column: None, page_size: 4096 };

const FORMS: &[(&str, &str)] = &[
    ("7,0, 1w\n2W;3r # five\r\n\n", "7 0 1w 2w 3"),
    ("\u{feff}1\t2\r3\u{a0}4.0 5", "1 2 3 4 5"),
    ("[7, 0, \"1\"] // pasted", "7 0 1"),
    ("A b a Cw w", "0 1 0 2w 3"),
    ("A R\nB W\nA R", "0 1w 0"),
    ("1 R\n2 W\n3 R", "1 2w 3"),
    ("Trace of gcc, 2024\n\n1 2 3\n4", "1 2 3 4"),
    ("Page references\nA B A", "0 1 0"),
    ("0x1234, 0x1238, 0x5678, 0x1240, 0x9ABC", "1 1 5 1 9"),
    ("00001000 R\n0000a000 w", "1 10w"),
    ("W 0x2000\nl 0X3000\nS,0x4000, read 0x5000", "2w 3 4w 5"),
    ("==7== Lackey\nI  00401000,3\n S 1ffefff8,8\n M 00000ffe,4\n==7== ", "1025 131055w 0w 1w"),
    ("5 3 0 0\n9 1 0 1\n2 1 0 2", "5 6 7 9 2"),
    ("block count ignored request\n5 2 0 0\n9 1 0 1", "5 6 9"),
    ("1 2 3 4\n1 2 5 1\n2 3 4 5", "1 2 3 4 1 2 5 1 2 3 4 5"),
    ("page\n1\n2", "1 2"),
    ("time,Page No.,op\n10,3,read\n,,\n11,4,WRITE\n", "3 4w"),
    ("My export\n\"note\";\"Address\";\"is_write\"\n\"a;b\";\"0x3000\";1\nc;0x1000;0", "3w 1"),
    ("l 0x1ffffffe 4\ns 0x30031ffc 11\nl 0x10 0", "131071 196657w 0"),
    ("l,0x1ffffffe,4\ns,0x30031ffc,11", "131071 196657w"),
    (" L 1ffffffe,4\n S 30031ff8,8", "131071 131072 196657w"),
    ("*\n4\n5\n*\n4\n *\n", "4 5 4"),
    (
        "version,time,op,size,lbn\n1,9,2a,512,17\n1,9,28,8192,15\n1,9,35,0,0\n1,9,0x8a,4096,8",
        "2w 1 2 3 1w",
    ),
    ("Time;Type;Offset;Size\n0,5;Read;4095;2\n0,7;Write;8192;4096\n0,9;Read;0;0", "0 1 2w"),
    ("rw\tlba\tsectors\nW\t8\t9", "1w 2w"),
    ("time,lba\n1,8\n2,9", "8 9"),
    ("page,offset,size\n3,100,8", "3"),
    (
        "1281,wdev,0,Read,8192,8192,31\n1282,wdev,1,Write,0,512,9\n1283,wdev,0,Write,0,512,7",
        "2 3 281474976710656w 0w",
    ),
    ("0,16,8192,W,0.55\n0,8,512,r,0.56", "2w 3w 1"),
    ("3,R,12288,4096,157\n3,W,0,4096,158", "3 0w"),
];

/// Written by version 1: two processes, with a discard and a huge page number.
const VERSION_1: &[u8] = b"\
    \x89pagecap\x01\0\0\0\0\0\0\0\0\x10\0\0\0\0\0\0\0\0\x10\0\0\0\0\0\
    \x3b\xfb\xdd\x4c\x0b\0\0\0\x01\0\0\0\0\0\0\0\
    \x03\x0e\x02\xf2\xff\xff\xff\xff\xff\xff\x03\
    \x3a\xd7\x15\x06\x02\0\0\0\x02\0\0\0\0\0\0\0\
    \0\x0e\
    \xf8\xfe\xe5\xca\x10\0\0\0\x01\0\0\0\0\0\0\0\
    \0\x0e\x04\x0d\xff\xff\xff\xff\xff\xff\xff\xff\xff\x01\x03\x0e";

fn pages_with(bytes: &[u8], hints: &Hints<'_>) -> Result<String> {
    let mut seen = Vec::new();
    let show = |it: &Reference| format!("{}{}", it.page, if it.write { "w" } else { "" });
    read(bytes, hints, |batch| seen.extend(batch.iter().map(show)), drop)?;
    Ok(seen.join(" "))
}

fn pages(bytes: &[u8]) -> Result<String> {
    pages_with(bytes, &HINTS)
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut gzip = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    gzip.write_all(bytes).unwrap();
    gzip.finish().unwrap()
}

/// As two streams, as the parallel compressors write them.
fn xz_and_bzip2(bytes: &[u8]) -> [Vec<u8>; 2] {
    let xz = |part: &[u8]| {
        let options = lzma_rust2::XzOptions::with_preset(0);
        let mut xz = lzma_rust2::XzWriter::new(Vec::new(), options).unwrap();
        xz.write_all(part).unwrap();
        xz.finish().unwrap()
    };
    let bzip2 = |part: &[u8]| {
        let mut bzip2 = bzip2::write::BzEncoder::new(Vec::new(), bzip2::Compression::fast());
        bzip2.write_all(part).unwrap();
        bzip2.finish().unwrap()
    };
    let (first, second) = bytes.split_at(bytes.len() / 2);
    [[xz(first), xz(second)].concat(), [bzip2(first), bzip2(second)].concat()]
}

/// An oracleGeneral file of these objects and sizes.
fn oracle_general(first_time: u32, requests: &[(u64, u32)]) -> Vec<u8> {
    let record = |(at, (object, size)): (usize, &(u64, u32))| {
        let next = (at + 1..requests.len()).find(|later| requests[*later].0 == *object);
        let (time, next) = (first_time + at as u32 / 2, next.map_or(-1, |at| at as i64 + 1));
        [&time.to_le_bytes()[..], &object.to_le_bytes(), &size.to_le_bytes(), &next.to_le_bytes()]
            .concat()
    };
    requests.iter().enumerate().flat_map(record).collect()
}

/// The bytes of a recording that `write` makes with two recorders.
fn recording(write: impl FnOnce(Recorder, Recorder)) -> Vec<u8> {
    let file = tempfile::NamedTempFile::new().unwrap();
    record::create(file.path(), 4096, 1 << 20).unwrap();
    let recorder = || Recorder::append(file.path(), crate::sys::host::Host::Library).unwrap();
    write(recorder(), recorder());
    std::fs::read(file).unwrap()
}

#[test]
fn each_form_gives_its_pages_however_it_was_saved() {
    for (text, expected) in FORMS {
        let utf16 = |mark: &str, order: fn(u16) -> [u8; 2]| -> Vec<u8> {
            format!("{mark}{text}").encode_utf16().flat_map(order).collect()
        };
        for bytes in [
            text.as_bytes().to_vec(),
            text.to_uppercase().into_bytes(),
            text.to_lowercase().into_bytes(),
            text.replace('\n', "\r\n").into_bytes(),
            text.replace('\n', " \r\r").into_bytes(),
            format!("\u{feff}# made today\n\n{text}\n\n\x1a").into_bytes(),
            format!("Données exportées\n{text}").into_bytes(),
            utf16("\u{feff}", u16::to_le_bytes),
            utf16("\u{feff}", u16::to_be_bytes),
            utf16("", u16::to_le_bytes),
            gzip(text.as_bytes()),
            zstd::encode_all(text.as_bytes(), 1).unwrap(),
        ]
        .into_iter()
        .chain(xz_and_bzip2(text.as_bytes()))
        {
            let got = pages(&bytes).unwrap_or_else(|error| error.to_string());
            assert_eq!(got, *expected, "{:?}", String::from_utf8_lossy(&bytes));
        }
    }
}

#[test]
fn what_could_be_misread_is_refused_with_its_line() {
    for (text, hint) in [
        ("1\n2\n-3", "line 3"),
        ("1,2,oops,4\n5,6", "line 1"),
        ("References: 1 2 3\n4 5", "line 1"),
        ("1\n99999999999999999999999", "line 2"),
        ("1\n2\n12e4\n3", "line 3"),
        ("1\n2\nA", "line 3"),
        ("7\n1,024\n12", "line 2"),
        ("0x1000\n4096", "line 2"),
        ("0x1000 R\n0x2000 Q", "line 2"),
        ("R 0x1000 0x4", "line 1"),
        ("1000 R\n2000 W", "--format"),
        ("5 3 0 0\n9 1 0 1\n2 1 0", "line 3"),
        ("5 3 0 0\n9 99999999999 0 1", "line 2"),
        ("I  00401000,3\nhello", "line 2"),
        ("when,what\n1,7\n2,8", "--column"),
        ("address\n4096\n8192", "decimal-addresses"),
        ("page,op\n1,R\n2,erase", "line 3"),
        ("page,op\n1,R\n,W", "line 3"),
        ("time,page\n1,7\n2,1,024", "line 3"),
        ("\x7fELF\0\0", "not text"),
        ("1\n#N/A\n2", "line 2"),
        ("time,page\nnever,NaN\n2,3", "line 2: \"NaN\""),
        ("operation\nR\nW", "no pages"),
        ("L 0x1ffffffe,4\nS 0x30031ff8,8", "--format lackey or --format load-store"),
        ("l 1ffffffe 4\ns 30031ff8 1", "--format lackey or --format load-store"),
        ("l 0x1ffffffe 4\nx 0x30031ff8 1", "line 2"),
        ("1\n* 2\n3", "line 2"),
        ("1,9,28,512,17\n1,9,28,4096,8", "--format pages or --format block"),
        ("op,lbn,size\nR,16,8\nW,24,16", "bytes or sectors"),
        ("op,offset,size\nRead,0,512\n12,0,512", "line 3"),
        ("op,offset,size\nRead,1.28E+11,512", "line 2"),
        ("op,offset,size\nRead,4,096,512", "line 2"),
        ("op,offset,size\nRead,0,99999999999999", "line 2"),
        ("# nothing", "no references"),
    ] {
        let message = pages(text.as_bytes()).map_err(|error| error.to_string());
        assert!(message.as_ref().is_err_and(|it| it.contains(hint)), "{text}: {message:?}");
    }
}

#[test]
fn hints_settle_what_is_ambiguous() {
    for (text, format, column, expected) in [
        ("1000 R\n2000 W", Some(Format::Pages), None, "1000 2000w"),
        ("1000 R\n2000 W", Some(Format::Addresses), None, "1 2w"),
        ("address\n4096\n8192", Some(Format::DecimalAddresses), None, "1 2"),
        ("5 3 0 0\n9 1 0 1", Some(Format::Pages), None, "5 3 0 0 9 1 0 1"),
        ("L 0x1ffe,4\nS 0x3ff8,8", Some(Format::Lackey), None, "1 2 3w"),
        ("L 0x1ffe,4\nS 0x3ff8,8", Some(Format::LoadStore), None, "1 3w"),
        ("1,9,28,512,17\n1,9,28,4096,8", Some(Format::Block), None, "2 1"),
        ("where,size\n8192,4097", Some(Format::Block), Some("where"), "2 3"),
        ("op,size,lba\nR,8192,16", Some(Format::Csv), None, "16"),
        ("op,size,lbn\nR,8192,16", None, Some("lbn"), "16"),
        ("when,what\n1,7\n2,8", None, Some("What"), "7 8"),
    ] {
        assert_eq!(
            pages_with(text.as_bytes(), &Hints { format, column, ..HINTS }).unwrap(),
            expected
        );
    }
}

#[test]
fn long_traces_keep_their_pages_and_line_numbers() {
    let expected: Vec<String> = (0..30_000u64)
        .map(|n| (n.wrapping_mul(0x9e37_79b9_7f4a_7c15) >> (1 + n % 63)).to_string())
        .collect();
    for end in ["\n", "\r\n", "\r", " 1 0 0\n", " 1 0 0\r\n"] {
        let text = expected.join(end) + end;
        assert!(pages(text.as_bytes()).unwrap() == expected.join(" "), "{end:?}");
        let error = pages(format!("{text}99999999999999999999{end}").as_bytes()).unwrap_err();
        assert!(error.to_string().starts_with("line 30001:"), "{end:?}: {error}");
    }
}

#[test]
fn oracle_general_is_told_by_its_values_whatever_its_first_time_looks_like() {
    let requests = [(7, 512), (u64::MAX, 9), (3, 0), (7, 512)].repeat(2000);
    let expected = vec![format!("7 {} 7", u64::MAX); 2000].join(" ");
    // Plain, and then as gzip, UTF-16 and its byte-order mark begin.
    for first_time in [0, 0x0008_8b1f, 0x0032_0031, 0x0000_feff] {
        let plain = oracle_general(first_time, &requests);
        let [xz, bzip2] = xz_and_bzip2(&plain);
        for bytes in [zstd::encode_all(&plain[..], 1).unwrap(), gzip(&plain), xz, bzip2, plain] {
            assert!(pages(&bytes).unwrap() == expected, "{first_time:#x}");
        }
    }
    let short = oracle_general(5, &requests[..2]);
    assert_eq!(pages(&short[..24]).unwrap(), "7");
    assert!(pages(&short[..40]).unwrap_err().to_string().contains("inside request 2"));
    for other in [vec![0; 4800], std::fs::read("/bin/sh").unwrap()] {
        assert!(pages(&other).unwrap_err().to_string().contains("not text"));
    }
}

#[test]
fn a_compressed_file_that_is_cut_short_is_refused() {
    let text: String = (0..20_000).map(|page| format!("{page}\n")).collect();
    for bytes in xz_and_bzip2(text.as_bytes()) {
        for missing in [1, 20, bytes.len() / 4] {
            assert!(pages(&bytes[..bytes.len() - missing]).is_err(), "{missing}");
        }
    }
}

#[test]
fn an_endless_line_is_refused() {
    let error = read(std::io::repeat(b'1'), &HINTS, |_| {}, drop).unwrap_err();
    assert!(error.to_string().contains("over 16 MiB"), "{error}");
}

#[test]
fn a_version_1_recording_still_opens_and_is_what_the_recorder_writes() {
    let written = recording(|mut one, mut other| {
        one.touch(7, true, true);
        one.touch(1 << 50, false, true);
        one.flush();
        other.touch(7, false, false);
        drop(other);
        one.touch(7, false, false);
        one.discard(0..u64::MAX);
        one.touch(7, true, true);
    });
    let touch = |process, page, write, fresh| Event::Touch { process, page, write, fresh };
    for bytes in [VERSION_1, &written] {
        let mut events = Vec::new();
        let about = read(bytes, &HINTS, |_| {}, |event| events.push(event)).unwrap();
        let whole =
            Recording { page_bytes: 4096, cap_bytes: 1 << 20, processes: 2, cut_short: false };
        assert_eq!(about.recording, Some(whole));
        let expected = [
            touch(0, 0, true, true),
            touch(0, 1, false, true),
            touch(1, 2, false, false),
            touch(0, 0, false, false),
            Event::Discard { process: 0, page: 0 },
            Event::Discard { process: 0, page: 1 },
            touch(0, 3, true, true),
        ];
        assert_eq!(events, expected);
    }
}

#[test]
fn a_recording_cut_short_is_read_to_its_last_whole_chunk_and_a_damaged_one_is_refused() {
    let mut bytes =
        recording(|mut one, _| (0..100_000).for_each(|page| one.touch(page, false, true)));
    let count = |bytes: &[u8]| {
        let mut count = 0;
        read(bytes, &HINTS, |batch| count += batch.len(), drop).map(|about| (count, about.form))
    };
    assert_eq!(count(&bytes).unwrap().0, 100_000);
    let (kept, form) = count(&bytes[..bytes.len() - 1]).unwrap();
    assert!((90_000..100_000).contains(&kept) && form.contains("cut short"), "{kept}: {form}");
    bytes[100] ^= 1;
    assert!(count(&bytes).unwrap_err().to_string().contains("damaged at byte 32"));
    bytes[8] = 2;
    assert!(count(&bytes).unwrap_err().to_string().contains("version 2"));
}

/// `FUZZ_ROUNDS` makes the run longer.
#[test]
fn mutated_traces_are_read_or_refused_without_a_panic() {
    let rounds = std::env::var("FUZZ_ROUNDS").map_or(10_000, |rounds| rounds.parse().unwrap());
    let mut seeds: Vec<Vec<u8>> = FORMS.iter().map(|(text, _)| text.as_bytes().to_vec()).collect();
    seeds.extend([VERSION_1.to_vec(), gzip(b"1 2w"), zstd::encode_all(&b"1 2w"[..], 1).unwrap()]);
    seeds.extend(xz_and_bzip2(b"1 2w").into_iter().chain([oracle_general(0, &[(1, 9), (2, 9)])]));
    let formats = <Format as clap::ValueEnum>::value_variants();
    let (mut random, mut accepted) = (fastrand::Rng::with_seed(1), 0);
    for _ in 0..rounds {
        let mut bytes = random.choice(&seeds).unwrap().clone();
        for _ in 0..random.usize(1..5) {
            let (at, other) = (random.usize(..=bytes.len()), random.choice(&seeds).unwrap());
            let from = random.usize(..other.len());
            let new = match random.u8(..4) {
                0 => vec![random.u8(..)],
                1 => other[from..random.usize(from..=other.len())].to_vec(),
                2 => u64::MAX.to_string().into_bytes(),
                _ => Vec::new(),
            };
            bytes.splice(at..bytes.len().min(at + random.usize(..3)), new);
        }
        // Without a good checksum, a mutation would never reach a recording's events.
        if bytes.starts_with(&record::MAGIC) && bytes.len() > 48 && random.bool() {
            let length = bytes.len() as u32 - 48;
            bytes[36..40].copy_from_slice(&length.to_le_bytes());
            let sum = record::checksum(&bytes[36..]);
            bytes[32..36].copy_from_slice(&sum);
        }
        let format = formats.get(random.usize(..3 * formats.len())).copied();
        accepted += u32::from(read(&bytes[..], &Hints { format, ..HINTS }, |_| {}, drop).is_ok());
    }
    assert!((rounds / 20..rounds).contains(&accepted), "{accepted} of {rounds} were read");
}
