"""The Python module. tests/capi.rs runs this against the library that it builds."""

import copy
import gc
import multiprocessing
import os
import pickle
import shutil
import subprocess
import sys
import tempfile
import textwrap
import unittest
import warnings
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

import numpy as np
import pagecap

PATIENCE = 300
CAP = 4 << 20
COUNT = 2_000_000
inherited = None


def noise(seed=1, count=COUNT):
    return np.random.default_rng(seed).integers(1 << 40, size=count)


def sum_and_clear(part):
    total = int(inherited[part::4].sum())
    inherited[part::4] = 0
    return total


def sum_in_own_pager(seed):
    array = pagecap.Pager(CAP).zeros(COUNT, np.int64)
    array[:] = noise(seed)
    return int(array.sum())


class Case(unittest.TestCase):
    def setUp(self):
        folder = tempfile.TemporaryDirectory(dir="/var/tmp")
        self.addCleanup(folder.cleanup)
        self.folder = Path(folder.name)
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            self.pager = pagecap.Pager(cap="4M")
        self.assertEqual([str(it.message) for it in caught], [])

    def filled(self):
        array = self.pager.zeros(COUNT, np.int64)
        array[:] = noise()
        return array

    def same(self, ours, theirs):
        self.assertEqual((ours.shape, ours.dtype), (theirs.shape, theirs.dtype))
        self.assertTrue(np.array_equal(ours, theirs))

    def script(self, text, wrapper=()):
        command = [*wrapper, sys.executable, "-Werror", "-c", "import numpy as np, pagecap\n" + textwrap.dedent(text)]
        done = subprocess.run(
            command, cwd=self.folder, timeout=PATIENCE, capture_output=True, text=True, check=False
        )
        self.assertEqual(done.returncode, 0, done.stderr)
        return done.stdout


class Arrays(Case):
    def test_four_caps_of_data_come_back_and_the_cap_holds(self):
        self.same(self.filled(), noise())
        stats = self.pager.stats()
        self.assertLessEqual(stats["peak_resident_bytes"], CAP)
        self.assertGreater(stats["pages_read"], 0)
        self.assertEqual((stats["cap_bytes"], stats["touched_bytes"]), (CAP, 0))
        self.pager.health()

    def test_shapes_and_types_are_as_numpy_has_them(self):
        record = [("id", ">u2"), ("place", "f4", 3)]
        for arguments in [
            (5,), ((),), (0,), ([3, 0], bool), (np.int8(4), "U"), ((2, 3), record), (2, "3i4"),
            (np.array([2, 3]), "M8[s]", "F"),
        ]:  # fmt: skip
            ours, theirs = self.pager.zeros(*arguments), np.zeros(*arguments)
            self.same(ours, theirs)
            self.assertTrue(ours.flags.writeable and (ours.size == 0 or ours.strides == theirs.strides))

    def test_a_tebibyte_costs_what_is_touched(self):
        array = self.pager.zeros(1 << 40, np.uint8)
        array[-1] = 7
        self.assertEqual((array[-1], array[1 << 39]), (7, 0))
        self.assertLess(self.pager.stats()["touched_bytes"], 1 << 20)

    def test_a_view_outlives_its_array_and_its_pager(self):
        view = memoryview(self.filled()[::-3])
        del self.pager
        gc.collect()
        self.same(np.asarray(view), noise()[::-3])

    def test_options_take_python_values(self):
        pager = pagecap.Pager(
            8 << 20, policy="lru", swap_dir=[self.folder, self.folder], compress=False, readahead=0,
            fault_band=(10, 100), stall_target=0.1, disable=["io-uring"], swap_limit=1e9, store=None,
        )  # fmt: skip
        pager.zeros(COUNT, np.int64)[:] = noise()
        self.assertEqual((pager.stats()["readahead_pages"], pager.stats()["compressions"]), (0, 0))
        pager.set_cap("2M")
        self.assertEqual(repr(pager), "pagecap.Pager(cap=2097152)")

    def test_errors_are_exceptions_that_name_the_cause(self):
        for kind, words, call in [
            (ValueError, "no cap", pagecap.Pager),
            (ValueError, "too small", lambda: pagecap.Pager(1000)),
            (ValueError, "choose from", lambda: pagecap.Pager(CAP, policy="best")),
            (ValueError, "no option", lambda: pagecap.Pager(CAP, colour="red")),
            (ValueError, "null", lambda: pagecap.Pager("4M\0x")),
            (FileNotFoundError, "swap file", lambda: pagecap.Pager(CAP, swap_dir=self.folder / "none")),
            (ValueError, "-1", lambda: self.pager.set_cap(-1)),
            (ValueError, "negative", lambda: self.pager.zeros((-2, -2))),
            (TypeError, "integer", lambda: self.pager.zeros(1.5)),
            (TypeError, "Python objects", lambda: self.pager.zeros(3, object)),
            (MemoryError, "ask for less", lambda: self.pager.zeros(1 << 55)),
            (MemoryError, "ask for less", lambda: self.pager.zeros((1 << 40, 1 << 40))),
            (TypeError, "pickled", lambda: copy.deepcopy(self.pager)),
        ]:
            with self.subTest(words), self.assertRaisesRegex(kind, words):
                call()

    def test_full_swap_shows_in_health(self):
        pager = pagecap.Pager(CAP, swap_limit="1M", compress=False)
        array = pager.zeros(COUNT, np.int64)
        array[:] = noise()
        self.assertRaises(pagecap.Error, pager.health)
        self.same(array, noise())


class Files(Case):
    def test_evicted_pages_go_through_tofile_save_and_readinto(self):
        array, other = self.filled(), self.pager.zeros(COUNT, np.int64)
        array.tofile(self.folder / "plain")
        np.save(self.folder / "saved", array)
        self.same(np.load(self.folder / "saved.npy"), noise())
        with open(self.folder / "plain", "rb", buffering=0) as file:
            self.assertEqual(file.readinto(other), other.nbytes)
        self.same(other, noise())
        self.assertLessEqual(self.pager.stats()["peak_resident_bytes"], CAP)

    def test_each_mode_writes_where_it_should(self):
        path = self.folder / "numbers"
        noise().tofile(path)
        read_only = self.pager.map_file(path, np.int64)
        self.assertRaisesRegex(ValueError, "read-only", read_only.fill, 0)
        self.assertRaises(ValueError, read_only.setflags, write=True)
        private = self.pager.map_file(path, np.int64, "c")
        private += 1
        self.same(private, noise() + 1)
        self.same(read_only, noise())
        del read_only, private
        shared = self.pager.map_file(path, np.int64, "r+", offset=16, shape=(2, COUNT // 2 - 1))
        shared[:] = 5
        self.pager.flush()
        self.same(np.fromfile(path, np.int64), np.concatenate([noise()[:2], np.full(COUNT - 2, 5)]))

    def test_npy_files_give_their_own_layout(self):
        path, table = self.folder / "table.npy", np.asfortranarray(noise(count=600).reshape(20, 30))
        self.pager.map_file(path, np.int64, "w+", shape=(20, 30), order="F")[:] = table
        self.same(np.load(path), table)
        self.same(self.pager.map_file(path), table)
        self.assertRaisesRegex(ValueError, "int64", self.pager.map_file, path, float)

    def test_a_file_that_does_not_fit_is_refused_and_left_alone(self):
        path = self.folder / "seven"
        path.write_bytes(b"1234567")
        for words, options in [
            ("whole", {"dtype": "i4"}), ("needs 8", {"shape": 8, "mode": "r+"}), ("needs a shape", {"mode": "w+"}),
            ("negative", {"shape": -1, "mode": "w+"}), ("one of", {"mode": "a"}),
        ]:  # fmt: skip
            self.assertRaisesRegex(ValueError, words, self.pager.map_file, path, **options)
        self.assertEqual(self.pager.map_file(path).tobytes(), b"1234567")
        self.assertRaises(FileNotFoundError, self.pager.map_file, self.folder / "none")
        path.write_bytes(b"")
        self.assertEqual(self.pager.map_file(path).shape, (0,))

    def test_a_pipe_and_an_offset_into_an_npy_file_are_refused(self):
        pipe, saved = self.folder / "pipe", self.folder / "saved.npy"
        os.mkfifo(pipe)
        self.assertRaisesRegex(ValueError, "not a regular file", self.pager.map_file, pipe)
        np.save(saved, [1, 2, 3])
        for mode in "r", "w+":
            with self.assertRaisesRegex(ValueError, "no offset"):
                self.pager.map_file(saved, mode=mode, shape=3, offset=8)
        self.assertEqual(np.load(saved).tolist(), [1, 2, 3])

    def test_a_file_is_written_at_exit_though_its_array_is_never_freed(self):
        self.script("""
            import ctypes
            array = pagecap.Pager("4M").map_file("out", "u1", "w+", shape=5)
            array[:] = 65
            ctypes.pythonapi.Py_IncRef(ctypes.py_object(array))
        """)
        self.assertEqual((self.folder / "out").read_bytes(), b"AAAAA")

    def test_a_file_is_written_on_the_ways_out_that_skip_atexit(self):
        ways = ["os._exit(0)", "_exit(0)", "os.execlp('true', 'true')", "os.execve('/bin/true', ['t'], {})"]
        for gate, way in [(gate, way) for gate in ["", ", gate=False"] for way in ways]:
            with self.subTest(gate=gate, way=way):
                self.script(f"""
                    import os
                    from os import _exit
                    array = pagecap.Pager("4M"{gate}).map_file("out", "u1", "w+", shape=5)
                    array[:] = 65
                    {way}
                """)
                self.assertEqual((self.folder / "out").read_bytes(), b"AAAAA")

    def test_a_pools_worker_keeps_its_writes_however_the_pool_ends(self):
        for ending in ["pool.close(); pool.join()", "pool.apply_async(signal.pause); pool.terminate()"]:
            with self.subTest(ending=ending):
                self.script(f"""
                    import multiprocessing, signal
                    def work(at):
                        global array
                        array = array if at else pagecap.Pager("4M").map_file("out", "u1", "w+", shape=5)
                        array[at] = 65
                    pool = multiprocessing.get_context("fork").Pool(1)
                    pool.map(work, range(5))
                    {ending}
                """)
                self.assertEqual((self.folder / "out").read_bytes(), b"AAAAA")


class Concurrency(Case):
    def test_threads_fill_and_save_their_parts(self):
        array = self.pager.zeros((4, COUNT // 4), np.int64)

        def work(part):
            array[part] = noise(part, COUNT // 4)
            array[part].tofile(self.folder / str(part))

        with ThreadPoolExecutor(4) as pool:
            list(pool.map(work, range(4)))
        for part in range(4):
            self.same(np.fromfile(self.folder / str(part), np.int64), noise(part, COUNT // 4))

    def test_a_thread_that_blocks_every_signal_can_still_save(self):
        self.script("""
            import signal
            from concurrent.futures import ThreadPoolExecutor
            pool = ThreadPoolExecutor(1)
            pool.submit(signal.pthread_sigmask, signal.SIG_BLOCK, signal.valid_signals()).result()
            array = pagecap.Pager("4M").zeros(2_000_000)
            array[:] = 3
            pool.submit(array.tofile, "out").result()
        """)
        self.same(np.fromfile(self.folder / "out"), np.full(COUNT, 3.0))

    def test_forked_workers_get_a_snapshot(self):
        global inherited
        inherited = self.filled()
        with multiprocessing.get_context("fork").Pool(2) as pool:
            self.assertEqual(sum(pool.map_async(sum_and_clear, range(4)).get(PATIENCE)), noise().sum())
        self.same(inherited, noise())
        inherited = None

    def test_workers_take_arrays_and_make_pagers_however_they_are_started(self):
        array = self.filled()
        self.same(pickle.loads(pickle.dumps(array)), noise())
        for method in multiprocessing.get_all_start_methods():
            with self.subTest(method), multiprocessing.get_context(method).Pool(1) as pool:
                self.assertEqual(pool.apply_async(np.sum, [array]).get(PATIENCE), noise().sum())
                self.assertEqual(pool.apply_async(sum_in_own_pager, [2]).get(PATIENCE), noise(2).sum())

    def warns_and_works(self, options, wrapper=()):
        text = f"""
            import warnings
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always")
                array = pagecap.Pager("4M", {options}).zeros(2_000_000)
            array[:] = np.arange(2_000_000)
            print(array.sum(), caught[0].message)
        """
        self.assertRegex(self.script(text, wrapper), "1999999000000.0 .*EFAULT")

    def test_without_dispatch_calls_take_evicted_pages(self):
        text = """
            import tempfile, warnings
            warnings.simplefilter("error")
            array = pagecap.Pager("4M", disable="dispatch").zeros(2_000_000)
            array[:] = np.arange(2_000_000)
            with tempfile.TemporaryFile() as file:
                file.write(array.data)
                file.seek(0)
                print(np.fromfile(file).sum())
        """
        self.assertIn("1999999000000.0", self.script(text, ()))

    def test_under_pagecap_run_there_is_a_warning_and_arrays_still_work(self):
        if not shutil.which("pagecap"):
            self.skipTest("the pagecap command is not on the PATH")
        for cap in "1G", "16M":
            self.warns_and_works("", ["pagecap", "run", "--cap", cap, "--"])


if __name__ == "__main__":
    unittest.main()
