import java.io.PrintStream;
import java.net.URLDecoder;
import java.nio.charset.Charset;
import java.nio.charset.StandardCharsets;
import java.nio.file.Files;
import java.nio.file.Path;
import java.util.ArrayList;
import java.util.List;
import java.util.regex.Pattern;
import java.util.regex.PatternSyntaxException;

/** Prints table.txt with the answers of this JVM: {@code java Answers.java table.txt}. */
public class Answers {
  public static void main(String[] args) throws Exception {
    PrintStream out = new PrintStream(System.out, true, StandardCharsets.UTF_8);
    List<byte[]> values = new ArrayList<>();
    for (String line : Files.readAllLines(Path.of(args[0]))) {
      if (line.startsWith("value:")) {
        values.add(URLDecoder.decode(line.substring(6), StandardCharsets.ISO_8859_1).getBytes(StandardCharsets.ISO_8859_1));
      } else if (!line.startsWith("#")) {
        String[] fields = line.split(":", 4);
        line = answers(fields[3], Integer.parseInt(fields[1]), Charset.forName(fields[2]), values)
            + line.substring(fields[0].length());
      }
      out.println(line);
    }
  }

  static String answers(String regex, int flags, Charset charset, List<byte[]> values) {
    StringBuilder answers = new StringBuilder();
    try {
      Pattern pattern = Pattern.compile(regex, flags);
      values.forEach(value -> answers.append(pattern.matcher(new String(value, charset)).find() ? 'x' : '.'));
    } catch (PatternSyntaxException error) {
      return "refused";
    }
    return answers.toString();
  }
}
