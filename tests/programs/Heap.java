import java.util.Random;
import java.util.zip.CRC32;

/** Heap MIB: keeps that many MiB alive through garbage collections, and prints their digest. */
public class Heap {
    public static void main(String[] arguments) {
        Random random = new Random(1);
        byte[][] live = new byte[Integer.parseInt(arguments[0]) * 1024][];
        for (int step = 1; step <= 2; step++) {
            for (int i = 0; i < live.length; i += step) {
                random.nextBytes(live[i] = new byte[1000]);
            }
            System.gc();
        }
        CRC32 digest = new CRC32();
        for (byte[] bytes : live) {
            digest.update(bytes);
        }
        System.out.println(digest.getValue());
    }
}
