import java.util.ArrayList;
import java.util.List;
import java.util.concurrent.Callable;
import java.util.concurrent.ExecutorService;
import java.util.concurrent.Executors;
import java.util.concurrent.Future;
import org.apache.hadoop.conf.Configuration;

/**
 * Makes the same calls on HBase and on Terrace, and fails if an answer or the class of an exception differs.
 *
 * <pre>
 * Differential HBASE_ZOOKEEPER TERRACE_ZOOKEEPER histories SEED STEPS
 * Differential HBASE_ZOOKEEPER TERRACE_ZOOKEEPER admin
 * Differential HBASE_ZOOKEEPER TERRACE_ZOOKEEPER deliberate
 * Differential HBASE_ZOOKEEPER TERRACE_ZOOKEEPER filters
 * </pre>
 */
public final class Differential {
    public static void main(String[] arguments) {
        int status = 1;
        try {
            List<String> differences = run(connect(arguments[0]), connect(arguments[1]), arguments);
            differences.forEach(System.out::println);
            status = differences.isEmpty() ? 0 : 1;
        } catch (Throwable failure) {
            failure.printStackTrace();
        }
        // The clients' threads would keep the process alive.
        System.exit(status);
    }

    private static Side connect(String zookeeper) throws Exception {
        Configuration settings = Clients.settings(zookeeper);
        // An exception that is wrongly retried then shows within half a minute.
        settings.setInt("hbase.client.retries.number", 12);
        settings.setInt("hbase.client.pause", 30);
        return Side.connect(settings);
    }

    private static List<String> run(Side hbase, Side terrace, String[] arguments) throws Exception {
        return switch (arguments[2]) {
            case "histories" -> histories(hbase, terrace, Long.parseLong(arguments[3]), Integer.parseInt(arguments[4]));
            case "admin" -> admin(hbase, terrace);
            case "deliberate" -> new DeliberateDifferences(hbase, terrace).run();
            case "filters" -> new FilterDifferences(hbase, terrace).run();
            default -> throw new IllegalArgumentException("unknown part " + arguments[2]);
        };
    }

    private static List<String> histories(Side hbase, Side terrace, long seed, int steps) throws Exception {
        List<Callable<List<String>>> histories = new ArrayList<>();
        for (Requests.Kind kind : Requests.Kind.values()) {
            histories.add(() -> new History(seed, kind, false).run(hbase, terrace, steps));
            histories.add(() -> new History(seed, kind, true).run(hbase, terrace, steps));
        }
        return together(histories).stream().flatMap(List::stream).toList();
    }

    private static List<String> admin(Side hbase, Side terrace) throws Exception {
        List<List<AdminScript.Line>> lines = together(List.of(new AdminScript(hbase)::run, new AdminScript(terrace)::run));
        List<String> differences = new ArrayList<>();
        for (int at = 0; at < lines.get(0).size(); at++) {
            AdminScript.Line wanted = lines.get(0).get(at);
            AdminScript.Line found = lines.get(1).get(at);
            if (!wanted.outcome().text().equals(found.outcome().text())) {
                differences.add(report(wanted.name(), wanted.outcome(), found.outcome()));
            }
        }
        return differences;
    }

    private static <T> List<T> together(List<Callable<T>> tasks) throws Exception {
        ExecutorService threads = Executors.newCachedThreadPool();
        List<T> results = new ArrayList<>();
        for (Future<T> task : threads.invokeAll(tasks)) {
            results.add(task.get());
        }
        return results;
    }

    static String report(String title, Object hbase, Object terrace) {
        return title + "\n  HBase:   " + hbase + "\n  Terrace: " + terrace;
    }
}
