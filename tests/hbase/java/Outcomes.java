import java.util.ArrayList;
import java.util.Arrays;
import java.util.List;
import java.util.concurrent.Callable;
import java.util.concurrent.CompletionException;
import java.util.concurrent.ExecutionException;
import java.util.stream.Collectors;
import org.apache.hadoop.hbase.Cell;
import org.apache.hadoop.hbase.CellUtil;
import org.apache.hadoop.hbase.client.Result;
import org.apache.hadoop.hbase.client.RetriesExhaustedWithDetailsException;
import org.apache.hadoop.hbase.util.Bytes;

/** Turns what a call returns or throws into text, which is equal if an application could not tell the two apart. */
final class Outcomes {
    /** Timestamps from here on come from a server's clock, and so differ between the two systems. */
    private static final long FIRST_CLOCK_TIMESTAMP = 1_000_000_000_000L;

    /** `detail` has an exception's message, which is shown and not compared. */
    record Outcome(String text, String detail) {
        @Override
        public String toString() {
            return detail.isEmpty() ? text : text + " (" + detail + ")";
        }
    }

    static Outcome of(Callable<Object> call) {
        try {
            return new Outcome(show(call.call()), "");
        } catch (Exception failure) {
            return new Outcome(show(failure), String.valueOf(failure.getMessage()).lines().findFirst().orElse(""));
        }
    }

    static String show(Object value) {
        if (value instanceof Result result) {
            return result.getExists() != null ? "exists=" + result.getExists() : showCells(result);
        } else if (value instanceof byte[] bytes) {
            return "'" + Bytes.toStringBinary(bytes) + "'";
        } else if (value instanceof boolean[] flags) {
            return Arrays.toString(flags);
        } else if (value instanceof Object[] array) {
            return show(Arrays.asList(array));
        } else if (value instanceof List<?> list) {
            return list.stream().map(Outcomes::show).collect(Collectors.joining(", ", "[", "]"));
        } else if (value instanceof ExecutionException || value instanceof CompletionException) {
            return show(((Throwable) value).getCause());
        } else if (value instanceof RetriesExhaustedWithDetailsException batch) {
            return "failed " + batch.getCauses().stream().map(Outcomes::show).sorted().toList();
        } else if (value instanceof Throwable failure) {
            return failure.getClass().getSimpleName();
        }
        return String.valueOf(value);
    }

    private static String showCells(Result result) {
        List<String> cells = new ArrayList<>();
        for (Cell cell : result.isEmpty() ? new Cell[0] : result.rawCells()) {
            cells.add(Bytes.toStringBinary(CellUtil.cloneFamily(cell))
                + ":" + Bytes.toStringBinary(CellUtil.cloneQualifier(cell))
                + "@" + (cell.getTimestamp() < FIRST_CLOCK_TIMESTAMP ? cell.getTimestamp() : "clock")
                + "=" + Bytes.toStringBinary(CellUtil.cloneValue(cell)));
        }
        return (result.isEmpty() ? "" : show(result.getRow())) + "{" + String.join(" ", cells) + "}";
    }
}
