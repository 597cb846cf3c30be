import java.io.IOException;
import java.util.ArrayList;
import java.util.Arrays;
import java.util.List;
import java.util.concurrent.Callable;
import java.util.concurrent.CompletableFuture;
import org.apache.hadoop.hbase.CompareOperator;
import org.apache.hadoop.hbase.TableName;
import org.apache.hadoop.hbase.client.Append;
import org.apache.hadoop.hbase.client.AsyncTable;
import org.apache.hadoop.hbase.client.BufferedMutator;
import org.apache.hadoop.hbase.client.Delete;
import org.apache.hadoop.hbase.client.Get;
import org.apache.hadoop.hbase.client.Increment;
import org.apache.hadoop.hbase.client.Mutation;
import org.apache.hadoop.hbase.client.Put;
import org.apache.hadoop.hbase.client.Result;
import org.apache.hadoop.hbase.client.ResultScanner;
import org.apache.hadoop.hbase.client.RetriesExhaustedWithDetailsException;
import org.apache.hadoop.hbase.client.Row;
import org.apache.hadoop.hbase.client.RowMutations;
import org.apache.hadoop.hbase.client.Scan;
import org.apache.hadoop.hbase.client.Table;

/** The random calls of a history on one side. No choice depends on an answer, so equal seeds give equal calls. */
final class Steps {
    record Step(String description, boolean isWrite, Callable<Object> call) {}

    private static final CompareOperator[] OPERATORS = {
        CompareOperator.LESS, CompareOperator.LESS_OR_EQUAL, CompareOperator.EQUAL, CompareOperator.EQUAL,
        CompareOperator.NOT_EQUAL, CompareOperator.GREATER_OR_EQUAL, CompareOperator.GREATER,
    };

    private final Side side;
    private final Table table;
    private final AsyncTable<?> async;
    private final Requests requests;
    /** Whether the current step goes through AsyncTable. */
    private boolean isAsync;

    Steps(Side side, TableName name, Requests requests) throws IOException {
        this.side = side;
        this.table = side.connection().getTable(name);
        this.async = side.async().getTable(name);
        this.requests = requests;
    }

    Step next() throws IOException {
        requests.description.setLength(0);
        isAsync = requests.note("async", requests.oneIn(3));
        boolean isWrite = requests.random.nextInt(5) < 2;
        Callable<Object> call = isWrite ? write() : read();
        return new Step(requests.description.toString(), isWrite, call);
    }

    List<Result> everything() throws IOException {
        return all(table.getScanner(new Scan().readAllVersions()));
    }

    private Callable<Object> read() throws IOException {
        switch (requests.random.nextInt(10)) {
            case 0, 1, 2 -> {
                Get get = requests.get(requests.row());
                return () -> isAsync ? async.get(get).get() : table.get(get);
            }
            case 3 -> {
                Get get = requests.get(requests.note("exists", requests.row()));
                return () -> isAsync ? async.exists(get).get() : table.exists(get);
            }
            case 4 -> {
                List<Get> gets = new ArrayList<>();
                for (int count = 1 + requests.random.nextInt(3); count > 0; count--) {
                    gets.add(requests.get(requests.row()));
                }
                if (requests.note("exists", requests.oneIn(3))) {
                    return () -> isAsync ? each(async.exists(gets)) : table.exists(gets);
                }
                return () -> isAsync ? each(async.get(gets)) : table.get(gets);
            }
            default -> {
                Scan scan = requests.scan();
                return () -> isAsync ? async.scanAll(scan).get() : all(table.getScanner(scan));
            }
        }
    }

    private Callable<Object> write() throws IOException {
        byte[] row = requests.row();
        switch (requests.random.nextInt(requests.kind == Requests.Kind.SERVER_CLOCK ? 18 : 12)) {
            case 0, 1, 2, 3 -> {
                Put put = requests.put(row);
                return done(() -> async.put(put), () -> table.put(put));
            }
            case 4, 5 -> {
                Delete delete = requests.delete(row, true);
                return done(() -> async.delete(delete), () -> table.delete(delete));
            }
            case 6 -> {
                RowMutations mutations = requests.mutations(row);
                return done(() -> async.mutateRow(mutations), () -> table.mutateRow(mutations));
            }
            case 7, 8, 9 -> {
                return conditionalWrite(row);
            }
            case 10 -> {
                return batch();
            }
            case 11 -> {
                return bufferedWrites();
            }
            case 12, 13 -> {
                Append append = requests.append(row);
                return () -> isAsync ? async.append(append).get() : table.append(append);
            }
            default -> {
                Increment increment = requests.increment(row);
                return () -> isAsync ? async.increment(increment).get() : table.increment(increment);
            }
        }
    }

    private Callable<Object> conditionalWrite(byte[] row) throws IOException {
        byte[] family = requests.family();
        byte[] qualifier = requests.qualifier();
        Table.CheckAndMutateBuilder blocking = table.checkAndMutate(row, family).qualifier(qualifier);
        AsyncTable.CheckAndMutateBuilder waiting = async.checkAndMutate(row, family).qualifier(qualifier);
        if (requests.note("ifNotExists", requests.oneIn(3))) {
            blocking.ifNotExists();
            waiting.ifNotExists();
        } else {
            CompareOperator operator = requests.note("if", requests.pick(OPERATORS));
            byte[] value = requests.value();
            blocking.ifMatches(operator, value);
            waiting.ifMatches(operator, value);
        }
        requests.usesOnlyKnownFamilies = true;
        try {
            return writeIf(blocking, waiting, row);
        } finally {
            requests.usesOnlyKnownFamilies = false;
        }
    }

    private Callable<Object> writeIf(Table.CheckAndMutateBuilder blocking, AsyncTable.CheckAndMutateBuilder waiting, byte[] row)
        throws IOException {
        switch (requests.random.nextInt(3)) {
            case 0 -> {
                Put put = requests.put(row);
                return () -> isAsync ? waiting.thenPut(put).get() : blocking.thenPut(put);
            }
            case 1 -> {
                Delete delete = requests.delete(row, true);
                return () -> isAsync ? waiting.thenDelete(delete).get() : blocking.thenDelete(delete);
            }
            default -> {
                RowMutations mutations = requests.mutations(row);
                return () -> isAsync ? waiting.thenMutate(mutations).get() : blocking.thenMutate(mutations);
            }
        }
    }

    private Callable<Object> batch() throws IOException {
        requests.description.append(" batch");
        List<Row> actions = new ArrayList<>();
        for (byte[] row : requests.distinctRows()) {
            actions.add(switch (requests.random.nextInt(requests.kind == Requests.Kind.SERVER_CLOCK ? 7 : 5)) {
                case 0, 1 -> requests.put(row);
                case 2 -> requests.delete(row, true);
                case 3 -> requests.get(row);
                case 4 -> requests.mutations(row);
                case 5 -> requests.increment(row);
                default -> requests.append(row);
            });
        }
        return () -> {
            if (isAsync) {
                return each(async.batch(actions));
            }
            Object[] results = new Object[actions.size()];
            try {
                table.batch(actions, results);
                return results;
            } catch (RetriesExhaustedWithDetailsException failure) {
                return Arrays.asList(failure, results);
            }
        };
    }

    private Callable<Object> bufferedWrites() {
        requests.description.append(" buffered");
        List<Mutation> mutations = new ArrayList<>();
        for (byte[] row : requests.distinctRows()) {
            mutations.add(requests.oneIn(4) ? requests.delete(row, true) : requests.put(row));
        }
        return () -> {
            if (isAsync) {
                try (var mutator = side.async().getBufferedMutator(table.getName())) {
                    List<CompletableFuture<Void>> writes = mutator.mutate(mutations);
                    mutator.flush();
                    return each(writes);
                }
            }
            try (BufferedMutator mutator = side.connection().getBufferedMutator(table.getName())) {
                mutator.mutate(mutations);
                return null;
            }
        };
    }

    private interface Action {
        void run() throws IOException;
    }

    private Callable<Object> done(Callable<CompletableFuture<Void>> waiting, Action blocking) {
        return () -> {
            if (isAsync) {
                return waiting.call().get();
            }
            blocking.run();
            return null;
        };
    }

    /** What each future gives, or the exception that it fails with. */
    private static <T> List<Object> each(List<CompletableFuture<T>> futures) {
        return futures.stream().map(future -> future.<Object>handle((value, failure) -> failure == null ? value : failure).join()).toList();
    }

    static List<Result> all(ResultScanner scanner) throws IOException {
        try (scanner) {
            List<Result> rows = new ArrayList<>();
            for (Result row = scanner.next(); row != null; row = scanner.next()) {
                rows.add(row);
            }
            return rows;
        }
    }
}
