import java.util.Arrays;
import java.util.Random;
import org.apache.hadoop.hbase.client.Put;
import org.apache.hadoop.hbase.client.Result;
import org.apache.hadoop.hbase.util.Bytes;

/** Rows with hashed keys of 16 hex digits, and one incompressible value that follows from the key. */
final class Records {
    static final byte[] FAMILY = Bytes.toBytes("f");
    private static final byte[] QUALIFIER = Bytes.toBytes("v");
    private static final int FIXED_BYTES = 1000;
    private static final int MAX_BYTES = 64 << 10;
    /** Each value is a slice of these bytes. They are far more than a block, so that no two values in one overlap. */
    private static final byte[] POOL = new byte[16 << 20];

    static {
        new Random(1).nextBytes(POOL);
    }

    final int count;
    private final boolean isMixed;

    Records(int count, boolean isMixed) {
        this.count = count;
        this.isMixed = isMixed;
    }

    /** The output function of SplitMix64, which gives no two numbers the same hash. */
    private static long hash(long number) {
        long bits = (number + 1) * 0x9e3779b97f4a7c15L;
        bits = (bits ^ (bits >>> 30)) * 0xbf58476d1ce4e5b9L;
        bits = (bits ^ (bits >>> 27)) * 0x94d049bb133111ebL;
        return bits ^ (bits >>> 31);
    }

    private static byte[] hex(long bits) {
        byte[] key = new byte[16];
        for (int at = 0; at < key.length; at++) {
            key[at] = (byte) Character.forDigit((int) (bits >>> (60 - 4 * at)) & 15, 16);
        }
        return key;
    }

    static byte[] key(int number) {
        return hex(hash(number));
    }

    static byte[][] splits(int regions) {
        byte[][] keys = new byte[regions - 1][];
        Arrays.setAll(keys, at -> hex(Long.divideUnsigned(-1L, regions) * (at + 1)));
        return keys;
    }

    /** As in `terrace bench blocks`: 80% of 100 to 500 bytes, 15% up to 4 KiB and 5% up to 64 KiB, each log-uniform. */
    private int length(long keyBits) {
        if (!isMixed) {
            return FIXED_BYTES;
        }
        long bits = hash(keyBits);
        long band = (bits >>> 32) % 100;
        double low = band < 80 ? 100 : band < 95 ? 500 : 4096;
        double high = band < 80 ? 500 : band < 95 ? 4096 : MAX_BYTES;
        return (int) (low * Math.pow(high / low, (bits & 0xffffffffL) / (double) 0xffffffffL));
    }

    private static int offset(long keyBits) {
        return (int) Long.remainderUnsigned(keyBits, POOL.length - MAX_BYTES);
    }

    long totalBytes() {
        long total = 0;
        for (int number = 0; number < count; number++) {
            total += 16 + length(hash(number));
        }
        return total;
    }

    Put put(int number) {
        long bits = hash(number);
        return new Put(hex(bits)).addColumn(FAMILY, QUALIFIER, Arrays.copyOfRange(POOL, offset(bits), offset(bits) + length(bits)));
    }

    /** Fails unless the row has the value that its key should have. Returns the value's length. */
    int check(Result row) {
        if (row.size() != 1) {
            throw new IllegalStateException("a row has " + row.size() + " cells");
        }
        long bits = 0;
        for (byte digit : row.getRow()) {
            bits = bits << 4 | Character.digit(digit, 16);
        }
        var cell = row.rawCells()[0];
        int from = cell.getValueOffset();
        if (!Arrays.equals(cell.getValueArray(), from, from + cell.getValueLength(), POOL, offset(bits), offset(bits) + length(bits))) {
            throw new IllegalStateException("row " + Bytes.toStringBinary(row.getRow()) + " has the wrong value");
        }
        return cell.getValueLength();
    }
}
